"""Capabilities beyond the paper's problem, each of which can be read by itself."""
