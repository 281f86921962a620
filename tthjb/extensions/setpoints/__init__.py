"""Laws for a range of setpoints."""
