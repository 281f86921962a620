"""From what a user types to a checked problem in standard units."""
