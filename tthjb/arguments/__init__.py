"""Checks on what a caller passes: numbers, matrices, functions and sizes."""
