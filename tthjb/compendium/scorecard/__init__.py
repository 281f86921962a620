"""Every number and claim of the paper, beside our measurement."""

from .pages import cases, page, score, tally

__all__ = ["cases", "page", "score", "tally"]
