"""Closed-loop runs: one at a time to a tight tolerance, or many at once and roughly."""
