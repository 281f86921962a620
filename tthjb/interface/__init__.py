"""The functions that a user calls: `solve`, `lqr`, `load`, `simulate` and `residual`."""
