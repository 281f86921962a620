"""The input map g, in the simplest form that describes it."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass

import cloudpickle
import numpy as np

from ..arguments.callbacks import box_sample
from ..arguments.matrices import ROUNDING
from ..paper.equation import Batched
from ..tensor.linalg import Array

_MAX_SLOPE_ENTRIES = 2**23  # g is not stored as an affine map if its slope has more entries


@dataclass(frozen=True)
class Actuator:
    """g(x) = offset + x·slope, or any `function`. Only the first form can be stored.

    A law's file holds `samples` of a function in its place: some states, and its values there.
    """

    offset: Array  # g(0): (d, m)
    slope: Array | None = None  # (d, d, m): the derivative by x[k] is slope[k]
    function: Batched | None = None
    samples: tuple[Array, Array] | None = None

    @classmethod
    def through_axes(cls, function: Batched, d: int) -> Actuator:
        """The affine map that agrees with `function` at the origin and at the unit vectors."""
        offset = function(np.zeros((1, d)))[0]
        if d * offset.size > _MAX_SLOPE_ENTRIES:
            return cls(offset)
        return cls(offset, function(np.eye(d)) - offset)

    @classmethod
    def recognise(cls, function: Batched, d: int) -> Actuator:
        """Test `function` for being constant or affine in the unit box."""
        offset = function(np.zeros((1, d)))[0]
        general = cls(offset, None, function)
        values = function(x := box_sample(d))
        if (values == offset).all():
            return cls(offset)
        affine = cls.through_axes(function, d)
        size = np.abs(values).max(axis=1, keepdims=True) + np.abs(offset).max(axis=0)
        return affine if (np.abs(affine(x) - values) <= 1e-11 * size).all() else general

    def agrees(self, x: Array, values: Array) -> Array:
        """For each state, whether g has these values there."""
        allowed = ROUNDING * np.abs(values).max(axis=(0, 1))
        return (np.abs(self(x) - values) <= allowed).all(axis=(1, 2))

    def require_unchanged(self, most: int | None = None) -> None:
        """A function follows any variable that it reads. This tries so many of the `samples`."""
        if self.function is None or self.samples is None:
            return
        x, values = self.samples
        rows = np.linspace(0, len(x) - 1, most or len(x)).astype(int)
        if not self.agrees(x[rows], values[rows]).all():
            raise ValueError(
                "the actuator g(x) has changed since this law was computed, most likely with a "
                "variable that it reads. Restore that variable. In a loop, give each g its own "
                "value, as in lambda x, b=b: b * x"
            )

    def __deepcopy__(self, memo: object) -> Actuator:
        return self  # it never changes

    def __reduce__(self) -> tuple[Callable[..., Actuator], tuple[object, ...]]:
        """The user's function is wrapped in closures, which the standard pickler cannot name."""
        if self.function is None:
            return Actuator, (self.offset, self.slope)
        try:
            return _unpickled, (self.offset, cloudpickle.dumps(self.function), self.samples)
        except (TypeError, pickle.PicklingError) as error:
            raise pickle.PicklingError(
                f"this law holds your function g(x), which cannot be pickled ({error}). Use "
                "law.save(path), and then tthjb.load(path, problem)"
            ) from None

    @property
    def constant(self) -> bool:
        return self.slope is None and self.function is None

    def __call__(self, x: Array) -> Array:
        """(N, d) to (N, d, m)."""
        if self.function is not None:
            return self.function(x)
        if self.slope is None:
            return np.broadcast_to(self.offset, (len(x), *self.offset.shape))
        d, m = self.offset.shape
        return self.offset + (x @ self.slope.reshape(d, -1)).reshape(-1, d, m)

    def apply(self, x: Array, u: Array) -> Array:
        """g(x) u, row by row."""
        return u @ self.offset.T if self.constant else np.einsum("pdm,pm->pd", self(x), u)

    def adjoint(self, x: Array, p: Array) -> Array:
        """g(x)' p, row by row."""
        return p @ self.offset if self.constant else np.einsum("pdm,pd->pm", self(x), p)

    def unconstrained(self, x: Array, gradient: Array) -> Array:
        """w = -g'DV / 2."""
        return self.adjoint(x, gradient) / -2


def _unpickled(offset: Array, function: bytes, samples: tuple[Array, Array] | None) -> Actuator:
    return Actuator(offset, None, pickle.loads(function), samples)
