"""The ways to get a law: `solve` with its two methods, `lqr` and `load`."""
