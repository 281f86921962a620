"""The one check of a law: its initial states, its score, its gaps and its outcome."""
