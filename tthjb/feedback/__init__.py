"""What a law does: simulation, the optimum to judge it by, and export."""
