"""Optional capabilities, one to a folder. The core reaches them only through `tthjb.optional`."""
