"""The Galerkin method as `solve` runs it: the fast schemes, and `stabilise=True`."""
