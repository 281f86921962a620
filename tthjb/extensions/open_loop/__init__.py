"""Trajectory optimisation by iterative LQR, for `open_loop` and `assess`."""
