"""Alternating least squares for a train, from equations in its values and gradients."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as sla

from .. import resources
from ..paper import basis
from ..tensor.linalg import Array, orthonormal
from ..tensor.train import TT

_RIDGES = 10.0 ** np.arange(-6, 3)  # the ridges tried, over the mean of the Gram diagonal


class Rows(NamedTuple):
    """The equations  by_value · δT(y) + by_gradient · DδT(y) = target,  one to a row.

    `fold` marks the rows that choose the ridge.
    """

    y: Array
    by_value: Array
    by_gradient: Array
    target: Array
    fold: Array

    @classmethod
    def join(cls, *parts: Rows) -> Rows:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def thin(
    importance: Array, count: int, repeats: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """About `count` rows, each at most `repeats` times, with factors that undo the bias."""
    level = np.sqrt(importance)
    expected = np.minimum(count * level / level.sum(), repeats)
    rows = np.repeat(np.arange(len(level)), (expected + rng.random(len(level))).astype(int))
    return rows, 1 / expected[rows]


def sweep(train: TT, equations: Rows) -> TT:
    """T + δT, fitted core by core. Interfaces come in pairs: a value, and the row's derivative."""
    k = len(train)
    n = train.shape[0]
    rows = len(equations.y)
    miss = equations.target
    phi = basis.polynomials(equations.y.T, n)
    dphi = equations.by_gradient.T[:, :, None] * (phi @ basis.derivative(n))
    cores = train.reverse().orthogonalise().reverse().cores
    rights = [(np.ones((rows, 1)), np.zeros((rows, 1)))]
    for j in range(k - 1, 0, -1):
        rights.append(_advance(*rights[-1], cores[j].transpose(2, 1, 0), phi[j], dphi[j]))
    left, dleft = np.ones((rows, 1)), equations.by_value[:, None]
    for j in range(k):
        resources.check_time()
        right, dright = (side.astype(np.float32) for side in rights.pop())
        front = np.stack(
            [_outer(dleft, phi[j]) + _outer(left, dphi[j]), _outer(left, phi[j])], axis=2
        )
        scale = np.abs(front).max() or 1.0
        design = ((front / scale).astype(np.float32) @ np.stack([right, dright], axis=1)).reshape(
            rows, -1
        )
        r, n, s = cores[j].shape
        rough = np.broadcast_to((1 + np.arange(n)[:, None] ** 2), (r, n, s)).ravel()
        step = _regress(design, (miss / scale).astype(np.float32), equations.fold, rough)
        miss = miss - scale * (design @ step.astype(np.float32))
        cores[j] = cores[j] + step.reshape(r, n, s)
        if j < k - 1:
            u = orthonormal(cores[j].reshape(r * n, s))
            cores[j + 1] = np.tensordot(u.T @ cores[j].reshape(r * n, s), cores[j + 1], 1)
            cores[j] = u.reshape(r, n, -1)
            left, dleft = _advance(left, dleft, cores[j], phi[j], dphi[j])
    return TT(cores)


def _regress(design: Array, miss: Array, fold: Array, rough: Array) -> Array:
    """Least squares, with the ridge that best predicts the trajectories in `fold` from the rest.

    The step stays short where the data say little, and more so where `rough` is large.
    """
    parts = [(design[rows], miss[rows]) for rows in (~fold, fold)]
    root = rough**-0.5
    grams = [(m.T @ m) * np.outer(root, root) for m, _ in parts]
    pulls = [(m.T @ y) * root for m, y in parts]
    gram = grams[0] + grams[1]
    ridges = _RIDGES * (np.diag(gram) @ rough / len(gram) or 1)
    noise = np.diag(3e-6 * np.diag(gram))  # of single precision
    spectrum, vectors = np.linalg.eigh(grams[0] + noise)
    steps = vectors @ ((pulls[0] @ vectors)[:, None] / (np.abs(spectrum[:, None]) + ridges))
    loss = np.vecdot(steps.T, steps.T @ grams[1] - 2 * pulls[1])
    ridge = ridges[loss.argmin()]
    return root * sla.lu_solve(sla.lu_factor(gram + noise + ridge * np.eye(len(gram))), sum(pulls))


def _outer(a: Array, b: Array) -> Array:
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)


def _advance(
    side: Array, dside: Array, core: Array, phi: Array, dphi: Array
) -> tuple[Array, Array]:
    flat = core.reshape(-1, core.shape[2])
    return _outer(side, phi) @ flat, (_outer(dside, phi) + _outer(side, dphi)) @ flat
