"""The value function of the trajectory method: LQR at the origin, a tensor train away from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..arguments import checks
from ..paper import basis
from ..standard.actuator import Actuator
from ..tensor.linalg import Array
from ..tensor.train import TT
from .forms import Form, Quadratic, check_train


@dataclass(frozen=True)
class Anchored(Form):
    """V = base(q) + envelope(q) T(y), with q = x'Px and T a train of Legendre coefficients.

        base(q)     = q₀ ((1 + q/q₀)^p - 1) / p, or q₀ log(1 + q/q₀) for p = 0
        envelope(q) = q₀ (1 + q/q₀)^p (q / (q + q₁))^(3/2)
        y           = z / √(z² + s²), with z = C x

    V = q + O(|x|³), so the law has LQR's gain at the origin. y is bounded, so T cannot run away.
    """

    kind: ClassVar[str] = "anchored"
    matrix: Array  # P
    profile: Array  # p, q₀, q₁
    coordinates: Array  # C: (k, d)
    scales: Array  # s: (k,)
    train: TT

    def check(self, d: int) -> None:
        k = len(self.train)
        shapes = {"matrix": (d, d), "profile": (3,), "coordinates": (k, d), "scales": (k,)}
        for name, shape in shapes.items():
            checks.shaped(name, getattr(self, name), shape)
        check_train(self.train, k)

    def local_unconstrained(self, x: Array, actuator: Actuator) -> Array:
        return Quadratic(self.matrix).unconstrained(x, actuator)

    def radial(self, q: Array) -> tuple[Array, Array, Array, Array]:
        """The base, its derivative, the envelope and its derivative."""
        p, q0, q1 = self.profile.tolist()
        log = np.log1p(q / q0)
        power, shifted = np.exp(p * log), q + q1
        slope, near = power * q0 / (q + q0), q / shifted
        root = np.sqrt(near)
        base = q0 / p * np.expm1(p * log) if p else q0 * log
        far = q0 * power * root
        return base, slope, far * near, far * (p * near / (q + q0) + 1.5 * q1 / shifted**2)

    def squash(self, x: Array) -> tuple[Array, Array]:
        """y and dy/dz."""
        z, s2 = x @ self.coordinates.T, self.scales**2
        inverse = 1 / np.sqrt(z * z + s2)
        return z * inverse, s2 * inverse * inverse * inverse

    @cached_property
    def stacked(self) -> Array:
        """All cores as one array (k, power of y, r, value or derivative, r), padded with zeros."""
        n, r = self.train.shape[0], max(self.train.ranks)
        powers = basis.monomials(n)
        both = np.stack([powers, powers @ basis.derivative(n)])
        out = np.zeros((len(self.train), n, r, 2, r))
        for k, core in enumerate(self.train.cores):
            out[k, :, : len(core), :, : core.shape[2]] = np.einsum("vij,ajb->iavb", both, core)
        return out

    def correction(self, y: Array) -> tuple[Array, Array]:
        """T and its gradient, in few enough NumPy calls to be quick for one state too."""
        k, n, r = self.stacked.shape[:3]
        powers = np.empty((k, len(y), n))
        powers[..., 0], powers[..., 1:] = 1, y.T[..., None]
        np.multiply.accumulate(powers, axis=2, out=powers)
        sites = (powers @ self.stacked.reshape(k, n, -1)).reshape(k, len(y), r, 2 * r)
        lefts = np.empty((k, len(y), 1, 2 * r))
        rights = np.zeros((k, len(y), r, 1))
        lefts[0], rights[-1, :, 0] = sites[0, :, :1], 1
        for j in range(1, k):
            np.matmul(lefts[j - 1, ..., :r], sites[j], out=lefts[j])
            np.matmul(sites[-j, ..., :r], rights[-j], out=rights[-j - 1])
        return lefts[-1, :, 0, 0], (lefts[..., r:] @ rights)[..., 0, 0].T

    def __call__(self, x: Array, based: bool = True) -> tuple[Array, Array]:
        half = x @ self.matrix
        base, slope, envelope, widening = self.radial(np.abs(np.vecdot(half, x)))
        y, dy = self.squash(x)
        t, dt = self.correction(y)
        gradient = (2 * (based * slope + widening * t))[:, None] * half
        return based * base + envelope * t, gradient + (
            envelope[:, None] * dt * dy
        ) @ self.coordinates


@dataclass(frozen=True)
class Completed(Form):
    """V = `steering` plus the correction of `rest`, which is constant along g and so moves no u.

    No method makes one, but stored controllers may hold it.
    """

    kind: ClassVar[str] = "completed"
    steering: Anchored
    rest: Anchored

    def check(self, d: int) -> None:
        self.steering.check(d)
        self.rest.check(d)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        first, second = self.steering(x), self.rest(x, based=False)
        return first[0] + second[0], first[1] + second[1]

    def for_control(self) -> Anchored:
        return self.steering
