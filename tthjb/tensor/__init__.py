"""Tensor trains. Nothing here knows of control."""
