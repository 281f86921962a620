"""Solvers. They know problems and tensor trains, and no model."""
