"""Objects that cannot change once they are made, so that they can be shared."""

from dataclasses import is_dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from .tensor.train import TT


class Value:
    """Its attributes cannot be assigned to, and the arrays in them are read-only."""

    _remedy: ClassVar[str]  # what to do in the place of an assignment

    def _set(self, **attributes: object) -> None:
        """For a constructor. The arrays must be its own copies."""
        make_read_only(attributes)
        vars(self).update(attributes)

    def __setstate__(self, state: dict[str, object]) -> None:
        self._set(**state)

    def __setattr__(self, name: str, value: object) -> None:
        self.__delattr__(name)

    def __delattr__(self, name: str) -> None:
        remedy = self._remedy.format(name=name)
        raise AttributeError(f"{name} of a {type(self).__name__} cannot be changed. {remedy}")


def make_read_only(part: object) -> None:
    """Every array in it, through any containers and dataclasses."""
    if isinstance(part, np.ndarray):
        part.flags.writeable = False
    elif isinstance(part, dict):
        make_read_only(list(part.values()))
    elif isinstance(part, list | tuple):
        for item in part:
            make_read_only(item)
    elif isinstance(part, sp.csr_array):
        part.sum_duplicates()  # which SciPy would otherwise do later, in place
        make_read_only(vars(part))
    elif is_dataclass(part) or isinstance(part, TT):
        make_read_only(vars(part))
