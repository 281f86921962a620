"""Where one of the user's functions gave NaN or infinity.

That cannot be an error at once, because a trial step or a guess may go where no real run does. So
the place is noted, and whoever reports a failure names it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..paper.equation import Batched
from ..tensor.linalg import Array
from .checks import show

# An overflow further out than this many half-widths of the box shows only that a run is blowing up.
_NEAR = 3
_BLOWN_UP = 1e6  # further out than this many half-widths, the same holds for any NaN or infinity


def shown_arguments(name: str, x: Array) -> str:
    """Those of the function with this name, for a message."""
    return f"{'(x, u)' if name == 'f(x, u)' else 'x'} = {show(x)}"


def undefined_at(name: str, x: Array) -> str:
    return f"{name} returned NaN or infinity at {shown_arguments(name, x)}"


@dataclass
class Watch:
    """The failure that is nearest to the centre of the box, if there has been one."""

    dim: int
    standard_state: Callable[[Array], Array]
    distance: float = _BLOWN_UP
    message: str = ""

    def keep(self, distance: float, message: str) -> None:
        if distance < self.distance:
            self.distance, self.message = distance, message

    def complaint(self, failed: object) -> str:
        """What to warn of. A failure outside the box matters only if something has `failed`."""
        return self.message if failed or self.distance <= 1 else ""

    def refuse(self) -> None:
        if self.message:
            raise ValueError(self.message)


WATCH: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(units: Any) -> Iterator[Watch]:
    """Note the failures within the block, for a problem or a law with these `Units`."""
    watch = Watch(len(units.equilibrium), units.standard_state)
    token = WATCH.set(watch)
    try:
        yield watch
    finally:
        WATCH.reset(token)


def undefined_cause() -> str:
    """What has been noted, as the end of an error's message."""
    watch = WATCH.get()
    return f": {watch.message}" if watch and watch.message else ""


def unwatched(function: Callable[..., Any], *given: Array) -> Any:
    """Call a function where it is expected to fail."""
    token = WATCH.set(None)
    try:
        return function(*given)
    finally:
        WATCH.reset(token)


@np.errstate(all="ignore")
def note(name: str, function: Batched, x: Array, values: Array) -> None:
    """Some `values` of the function are not finite. Its arguments `x` begin with the states."""
    if (watch := WATCH.get()) is None or x.shape[1] < watch.dim:
        return
    x = x[np.isfinite(x).all(axis=1) & ~np.isfinite(values).reshape(len(x), -1).all(axis=1)]
    distances = np.abs(watch.standard_state(x[:, : watch.dim])).max(axis=1)
    if not (distances < watch.distance).any():
        return
    distance, nearest = distances.min(), x[distances.argmin()]
    cause = undefined_at(name, nearest)
    try:
        with np.errstate(over="raise" if distance > _NEAR else "ignore"):
            function(nearest[None])
    except (FloatingPointError, OverflowError):
        return
    except Exception as error:  # the user's code may raise anything
        cause = f"{name} raised {error!r} at {shown_arguments(name, nearest)}"
    remedy = "Define it there too, for example with np.maximum(x, 0) under a root"
    watch.keep(distance, f"{cause}. {remedy}")
