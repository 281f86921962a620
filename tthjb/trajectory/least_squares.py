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
    """T + δT, fitted core by core, in single precision.

    The rows run along the last axis of every array, where NumPy is quickest. Interfaces come in
    pairs: a value, and the row's derivative.
    """
    k, n = len(train), train.shape[0]
    y, by_value, by_gradient, miss, fold = (part[np.argsort(equations.fold)] for part in equations)
    fitted = int(np.count_nonzero(~fold))  # the number of rows before those that choose the ridge
    scale = max(np.abs(by_value).max(), np.abs(by_gradient).max()) or 1.0
    phi = basis.polynomials(y.T, n)
    dphi = by_gradient.T[:, :, None] / scale * (phi @ basis.derivative(n))
    sites = np.array([phi.mT, dphi.mT], np.float32, order="C").swapaxes(0, 1)  # (k, 2, n, rows)
    miss = (miss / scale).astype(np.float32)

    cores = train.reverse().orthogonalise().reverse().cores
    rights = [np.array([np.ones(len(y)), np.zeros(len(y))], np.float32)[:, None]]
    for j in range(k - 1, 0, -1):
        rights.append(_through(cores[j].T, _product(rights[-1], sites[j])))
    left = np.array([np.ones(len(y)), by_value / scale], np.float32)[:, None]
    for j in range(k):
        resources.check_time()
        r, n, s = cores[j].shape
        front = _product(left, sites[j])
        design = _derivative(front, rights.pop())
        rough = np.broadcast_to((1 + np.arange(n)[:, None] ** 2), (r, n, s)).ravel()
        step = _regress(design, miss, fitted, rough)
        miss = miss - step.astype(np.float32) @ design
        cores[j] = cores[j] + step.reshape(r, n, s)
        if j < k - 1:
            u = orthonormal(cores[j].reshape(r * n, s))
            cores[j + 1] = np.tensordot(u.T @ cores[j].reshape(r * n, s), cores[j + 1], 1)
            cores[j] = u.reshape(r, n, -1)
            left = _through(cores[j], front)
    return TT(cores)


def _regress(design: Array, miss: Array, fitted: int, rough: Array) -> Array:
    """Least squares, with the ridge that best predicts the later rows from the first `fitted`.

    The step stays short where the data say little, and more so where `rough` is large.
    """
    parts = [(design[:, rows], miss[rows]) for rows in (slice(fitted), slice(fitted, None))]
    root = rough**-0.5
    grams = [(m @ m.T) * np.outer(root, root) for m, _ in parts]
    pulls = [(m @ y) * root for m, y in parts]
    gram = grams[0] + grams[1]
    ridges = _RIDGES * (np.diag(gram) @ rough / len(gram) or 1)
    noise = np.diag(3e-6 * np.diag(gram))  # of single precision
    spectrum, vectors = np.linalg.eigh(grams[0] + noise)
    steps = vectors @ ((pulls[0] @ vectors)[:, None] / (np.abs(spectrum[:, None]) + ridges))
    loss = np.vecdot(steps.T, steps.T @ grams[1] - 2 * pulls[1])
    ridge = ridges[loss.argmin()]
    return root * sla.lu_solve(sla.lu_factor(gram + noise + ridge * np.eye(len(gram))), sum(pulls))


def _derivative(a: Array, b: Array) -> Array:
    """Of the outer product of the pairs a (2, p, rows) and b (2, q, rows): (p·q, rows)."""
    return np.einsum("vpi,vqi->pqi", a, b[::-1]).reshape(-1, a.shape[2])


def _product(a: Array, b: Array) -> Array:
    """That outer product and its derivative, as a pair."""
    return np.stack([(a[0, :, None] * b[0]).reshape(-1, a.shape[2]), _derivative(a, b)])


def _through(core: Array, pair: Array) -> Array:
    """The next interface, from the product of the last one with this core's polynomials."""
    return core.reshape(-1, core.shape[2]).T.astype(np.float32) @ pair
