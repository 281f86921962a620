"""Laws for a range of setpoints, and simulations in which the setpoint changes."""
