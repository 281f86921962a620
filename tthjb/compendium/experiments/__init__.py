"""The computations behind the notebooks."""
