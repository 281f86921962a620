"""Optimal trajectories, many at once: iterative LQR from many first guesses."""
