"""The options of the Galerkin method, as the user gives them. `tthjb.solve` documents each."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import ArrayLike

from ..arguments import limits
from ..law.law import Law
from ..paper.equation import Batched
from ..storage.archive import Content
from .thresholds import GalerkinThresholds

Initial = str | Law | ArrayLike | Batched


@dataclass(frozen=True)
class TrainOptions:
    """Those that a problem with noise or a horizon has too."""

    n: int = 5
    tol: float = 1e-3
    scheme: str = "auto"
    max_rank: int | None = None
    max_memory: float = limits.MEMORY_GB
    thresholds: GalerkinThresholds = GalerkinThresholds()  # for tests and benchmarks


@dataclass(frozen=True)
class GalerkinOptions(TrainOptions):
    initial: Initial = "auto"
    shift: float | None = None
    reorder: bool = True
    callback: Callable[[Content], object] | None = None
