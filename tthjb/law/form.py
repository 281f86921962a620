"""What every form of a law can do. Forms are in standard units."""

from __future__ import annotations

from typing import Any, ClassVar

from ..standard.actuator import Actuator
from ..tensor.linalg import Array, Indices
from ..tensor.train import TT


class Form:
    """A value function V. Unless a form says otherwise, its control comes from its gradient."""

    kind: ClassVar[str]  # its tag in a controller file

    def check(self, d: int) -> None:
        """Refuse parts whose shapes do not fit d states, as in a damaged file."""
        raise NotImplementedError

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """V and DV."""
        raise NotImplementedError

    @property
    def horizon(self) -> float | None:
        return None

    def at(self, t: float) -> Form:
        """V at this time, if it has a horizon."""
        return self

    def demand(self, x: Array, actuator: Actuator) -> Array:
        """The control before it is saturated."""
        return actuator.demand(x, self(x)[1])

    def for_control(self) -> Any:
        """The part of this form that the control needs."""
        return self

    @property
    def version(self) -> int:
        """The first version of the controller file that can hold it."""
        return 2

    def polynomial(self) -> Any:
        """The Galerkin method's `Polynomial`, if the form holds exactly one."""
        return None

    def on_grid(self, nodes: Array, order: Indices) -> TT | None:
        """V up to a constant, if that is an exact train with its variables in this `order`.

        Column i of `nodes` holds the points of state i.
        """
        return None


def check_train(train: TT, variables: int) -> None:
    """Refuse a train that is not of one degree in so many `variables`."""
    if len(train) != variables or len(set(train.shape)) > 1 or train.shape[0] < 2:
        raise ValueError(f"a train of shape {train.shape} does not fit {variables} variables")
