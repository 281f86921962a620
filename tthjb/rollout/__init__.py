"""Runs of a plant, one at a time and in batches, and the search for optimal ones."""
