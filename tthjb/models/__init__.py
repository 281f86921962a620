"""The paper's models, and the model reduction that one of them needs."""

from .allen_cahn import allen_cahn, allen_cahn_2d
from .fokker_planck import fokker_planck
from .reduction import balanced_truncation

__all__ = ["allen_cahn", "allen_cahn_2d", "balanced_truncation", "fokker_planck"]
