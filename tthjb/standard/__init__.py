"""A problem in standard units, with its derivatives: all that a solver sees."""
