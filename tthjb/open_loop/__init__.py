"""Trajectory optimisation by iterative LQR: the yardstick for every law."""
