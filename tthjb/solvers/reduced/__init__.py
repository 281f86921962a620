"""Laws for large plants: project, solve the small problem, and check on the full plant."""
