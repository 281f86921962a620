"""Reduced models, simulations and spectra of plants with too many states for dense algebra."""
