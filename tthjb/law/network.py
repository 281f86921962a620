"""Small neural networks of the state, for a control or for a value function, and their training.

docs/reference/formats.md states the same formulas for readers of a controller file.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..arguments import checks
from ..standard.actuator import Actuator
from ..tensor.linalg import Array
from .forms import Form, Polynomial

SHARPNESS = 4.0  # multiplies the scores of the branches, so that one of them nearly always wins


def _sigmoid(a: Array) -> Array:
    """SciPy's `expit` takes several times as long."""
    gate = np.negative(a)
    with np.errstate(over="ignore"):
        np.exp(gate, out=gate)
    gate += 1
    return np.reciprocal(gate, out=gate)


def softmax(scores: Array) -> Array:
    """Along the first axis. SciPy's takes twice as long on a batch of a few hundred."""
    shares = np.array(scores, order="C")
    shares = np.exp(shares - shares.max(axis=0))
    return shares / shares.sum(axis=0)


@dataclass(frozen=True)
class Features:
    """What a network sees of the state x: [asinh(far·ξ), near·ξ / √(q + q₁), log(1 + q/q₁) / 4].

    ξ is x with each angle replaced by its sine, and followed by its 1 - cos. So everything is
    smooth and periodic, and q = ξ'Pξ is LQR's value near the origin. `far` resolves the box, and
    `near` the direction of a small state.
    """

    kind: ClassVar[str] = "features"
    radians: Array  # (d,): in one unit of each angle, and zero for the other states
    matrix: Array  # P
    far: Array
    near: Array
    onset: Array  # (1,): q₁, up to which LQR's control is good

    @cached_property
    def angles(self) -> Array:
        return np.flatnonzero(self.radians)

    @property
    def count(self) -> int:
        return len(self.far) + len(self.near) + 1

    def check(self, d: int) -> None:
        size = len(checks.shaped("radians", self.radians, (d,))) + len(self.angles)
        checks.shaped("matrix", self.matrix, (size, size))
        checks.shaped("far", self.far, (len(self.far), size))
        checks.shaped("near", self.near, (len(self.near), size))
        checks.shaped("onset", self.onset, (1,))

    def embed(self, x: Array) -> tuple[Array, Array]:
        """ξ and q."""
        if len(self.angles):
            unit = self.radians[self.angles]
            turned = x[:, self.angles] * unit
            x = np.hstack([x, (1 - np.cos(turned)) / unit])
            x[:, self.angles] = np.sin(turned) / unit
        return x, np.abs(np.vecdot(x @ self.matrix, x))

    def __call__(self, xi: Array, q: Array) -> Array:
        shifted = q[:, None] + self.onset
        parts = np.arcsinh(xi @ self.far.T), xi @ self.near.T / np.sqrt(shifted)
        return np.concatenate([*parts, np.log(shifted / self.onset) / 4], axis=1)

    def pull(self, x: Array, by_features: Array, by_q: Array) -> Array:
        """The gradient in x of a function of the features and of q, from its derivatives."""
        (xi, q), k, d = self.embed(x), len(self.far), x.shape[1]
        shifted, by_near = q + self.onset, by_features[:, k:-1] @ self.near
        by_q = by_q + by_features[:, -1] / (4 * shifted) - np.vecdot(by_near, xi) / 2 / shifted**1.5
        by_xi = by_features[:, :k] / np.hypot(1, xi @ self.far.T) @ self.far
        by_xi += by_near / np.sqrt(shifted)[:, None] + 2 * by_q[:, None] * (xi @ self.matrix)
        gradient = by_xi[:, :d]
        turned = x[:, self.angles] * self.radians[self.angles]
        by_sine = gradient[:, self.angles]
        gradient[:, self.angles] = by_sine * np.cos(turned) + by_xi[:, d:] * np.sin(turned)
        return gradient


@dataclass(frozen=True)
class Network:
    """Affine layers with a·sigmoid(a) between them. The last row of a layer is its offset."""

    kind: ClassVar[str] = "network"
    layers: tuple[Array, ...]

    def check(self, inputs: int, outputs: int) -> None:
        widths = [inputs, *(len(layer) - 1 for layer in self.layers[1:]), outputs]
        for k, layer in enumerate(self.layers):
            checks.shaped("layer", layer, (widths[k] + 1, widths[k + 1]))

    def in_precision(self, kind: type) -> Network:
        return Network(tuple(layer.astype(kind) for layer in self.layers))

    def __call__(self, y: Array) -> Array:
        y = y.astype(self.layers[0].dtype, copy=False)
        for layer in self.layers[:-1]:
            y = y @ layer[:-1]
            y += layer[-1]
            y *= _sigmoid(y)
        return y @ self.layers[-1][:-1] + self.layers[-1][-1]

    def trace(self, y: Array) -> tuple[list[Array], list[Array]]:
        """Each layer's input followed by the output; and the slopes of the activations."""
        values, slopes = [y], []
        for layer in self.layers[:-1]:
            a = values[-1] @ layer[:-1]
            a += layer[-1]
            gate = _sigmoid(a)
            values.append(a * gate)
            slopes.append(gate + values[-1] * (1 - gate))
        return [*values, values[-1] @ self.layers[-1][:-1] + self.layers[-1][-1]], slopes


@dataclass(frozen=True)
class Branches(Form):
    """The unconstrained control w = a·Kξ + (1 - a)·size(q)·Σ π_k w_k, with a = 1 / (1 + (q/q₁)²).

    The network gives a control w_k and a score for each branch, and π is the softmax of the scores.
    So w is smooth, yet changes branch within a thin layer. Its gain at the origin is LQR's K.
    """

    kind: ClassVar[str] = "branches"
    features: Features
    network: Network
    gain: Array  # K': (d, m)
    profile: Array  # s and q₂ of size(q) = s √(q / (q + q₂))

    @property
    def count(self) -> int:
        return self.network.layers[-1].shape[1] // (1 + self.gain.shape[1])

    def check(self, d: int) -> None:
        m = checks.shaped("gain", self.gain, (d, self.gain.shape[1])).shape[1]
        checks.shaped("profile", self.profile, (2,))
        self.features.check(d)
        self.network.check(self.features.count, self.count * (1 + m))

    def parts(self, x: Array) -> tuple[Array, Array, Array]:
        """The features, a·Kξ, and the factor (1 - a)·size(q)."""
        xi, q = self.features.embed(x)
        a = 1 / (1 + (q / self.features.onset) ** 2)
        size = (1 - a) * self.profile[0] * np.sqrt(q / (q + self.profile[1]))
        return self.features(xi, q), a[:, None] * (xi[:, : x.shape[1]] @ self.gain), size[:, None]

    def quick(self) -> Branches:
        """In single precision, for runs that need no more. It takes half as long."""
        return replace(self, network=self.network.in_precision(np.float32))

    def unconstrained(self, x: Array, actuator: Actuator) -> Array:
        return self.control(x)

    def local_unconstrained(self, x: Array, actuator: Actuator) -> Array:
        return x @ self.gain

    def control(self, x: Array) -> Array:
        """w. There is no V behind it, so a law holds this form within an `Estimated`."""
        y, linear, size = self.parts(x)
        out, k = np.ascontiguousarray(self.network(y).T), self.count
        controls = out[k:].reshape(k, self.gain.shape[1], len(x))
        return linear + size * (softmax(SHARPNESS * out[:k])[:, None] * controls).sum(axis=0).T


@dataclass(frozen=True)
class CostToGo:
    """V = q exp(b·N), with b = √(q / (q + q₁)) and N the network. It is positive wherever q is."""

    kind: ClassVar[str] = "cost_to_go"
    features: Features
    network: Network

    def check(self, d: int) -> None:
        self.features.check(d)
        self.network.check(self.features.count, 1)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        xi, q = self.features.embed(x)
        values, slopes = self.network.trace(self.features(xi, q))
        by_features = self.network.layers[-1][:-1].T
        for layer, slope in zip(self.network.layers[-2::-1], slopes[::-1], strict=True):
            by_features = (by_features * slope) @ layer[:-1].T
        share = q / (q + self.features.onset)
        exponent = np.sqrt(share) * values[-1][:, 0]
        factor = np.exp(exponent)
        by_features = by_features * (q * factor * np.sqrt(share))[:, None]
        by_q = factor * (1 + exponent * (1 - share) / 2)
        return q * factor, self.features.pull(x, by_features, by_q)


@dataclass(frozen=True)
class Estimated(Form):
    """A control from `steering`, with a V that was fitted afterwards to what that control costs."""

    kind: ClassVar[str] = "estimated"
    steering: Form
    estimate: CostToGo

    def check(self, d: int) -> None:
        self.steering.check(d)
        self.estimate.check(d)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return self.estimate(x)

    def for_control(self) -> Form:
        return self.steering

    def polynomial(self) -> Polynomial | None:
        return self.steering.polynomial()
