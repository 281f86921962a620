"""The computations behind the figures. Each takes a `Store` and returns plain data."""
