"""Training a `Network` by stochastic gradient steps, with the preconditioner SOAP.

SOAP (Vyas et al., 2024) is Adam in the eigenvectors of each layer's gradient covariances. On small
regression problems it needs far fewer steps than Adam for the same accuracy.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .. import resources
from ..law.network import Network
from ..tensor.linalg import Array, Indices

Slope = Callable[[Array, Indices], Array]  # of the loss, by the network's outputs at these rows

BATCH = 384  # the number of examples in a training step
_MOMENTUM = 0.95  # the factor by which the mean gradient decays in a step
_MEMORY = 0.99  # the same for the mean of its squares, and for the covariances
_SAMPLED = 2  # the number of steps between two updates of the covariances
_REFRESH = 80  # the number of steps between two updates of their eigenvectors
_WARM_UP = 40  # the number of steps over which the learning rate rises


def random_network(widths: list[int], rng: np.random.Generator) -> Network:
    """Random layers of these widths, with an output near zero."""
    layers = [
        rng.standard_normal((inputs + 1, outputs)) * np.sqrt(2 / (inputs + 1))
        for inputs, outputs in zip(widths, widths[1:], strict=False)
    ]
    return Network((*layers[:-1], 0.1 * layers[-1]))


def drawn_rows(importance: Array, count: int, rng: np.random.Generator) -> Indices:
    """So many rows in a random order, each as often as its importance asks."""
    edges = np.cumsum(importance) * (count / importance.sum())
    rows = edges.searchsorted(np.arange(count) + rng.random())
    return rng.permutation(np.minimum(rows, len(edges) - 1))


def train(
    network: Network,
    inputs: Array,
    importance: Array,
    slope: Slope,
    steps: int,
    rate: float,
    rng: np.random.Generator,
) -> Network:
    """Minimise the mean loss of the rows, weighted by `importance`. The rate falls to zero."""
    network = network.in_precision(np.float32)
    inputs = inputs.astype(np.float32)
    movers = [_Soap(layer) for layer in network.layers]
    ones = np.ones(BATCH, np.float32)
    for step, rows in enumerate(drawn_rows(importance, steps * BATCH, rng).reshape(steps, BATCH)):
        resources.check_time()
        values, slopes = network.trace(inputs[rows])
        by_output = slope(values.pop(), rows).astype(np.float32) / BATCH
        length = rate * min((step + 1) / _WARM_UP, 1, 1.5 * (1 - step / steps))
        for layer, mover in zip(network.layers[::-1], movers[::-1], strict=True):
            gradient = np.vstack([values.pop().T @ by_output, ones @ by_output])
            if slopes:
                by_output = (by_output @ layer[:-1].T) * slopes.pop()
            layer -= length * mover.direction(gradient, step)
    return network.in_precision(float)


class _Soap:
    def __init__(self, layer: Array) -> None:
        self.mean, self.square = np.zeros_like(layer), np.zeros_like(layer)
        self.covariances = [np.zeros((n, n), layer.dtype) for n in layer.shape]
        self.axes = [np.eye(n, dtype=layer.dtype) for n in layer.shape]

    def direction(self, gradient: Array, step: int) -> Array:
        if step % _SAMPLED == 0 or step < _WARM_UP:
            for covariance, side in zip(self.covariances, (gradient, gradient.T), strict=True):
                covariance *= _MEMORY**_SAMPLED
                covariance += side @ side.T
        if step % _REFRESH == 0 or step in (5, 15, _WARM_UP):
            self.axes = [np.linalg.eigh(covariance)[1] for covariance in self.covariances]
        left, right = self.axes
        self.mean += (1 - _MOMENTUM) * (gradient - self.mean)
        self.square += (1 - _MEMORY) * ((left.T @ gradient @ right) ** 2 - self.square)
        unbiased = (1 - _MEMORY ** (step + 1)) ** 0.5 / (1 - _MOMENTUM ** (step + 1))
        scaled = (left.T @ self.mean @ right) / (np.sqrt(self.square) + 1e-10)
        return left @ np.clip(unbiased * scaled, -3, 3) @ right.T
