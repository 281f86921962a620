"""Constraints on the state: `x_min`, `x_max` and `safe`."""
