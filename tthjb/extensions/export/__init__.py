"""Laws for other tools."""
