"""Rank-adaptive TT-Cross, Algorithm 3.1: a train from a few fibres of a tensor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .linalg import Array, Indices, dominant, extend, maxvol
from .train import TT

_VALIDATION_SAMPLES = 512  # the number of fresh entries on which each sweep's error is measured


class Sampler(Protocol):
    """A tensor that can be sampled. A `part` has one row for each partial multi-index."""

    def root(self) -> Any:
        """The part of the empty multi-index."""

    def grow(self, k: int, part: Any, parents: Indices, modes: Indices) -> Any:
        """Continue the rows `parents` of `part` with the indices `modes` in mode k."""

    def fibres(self, k: int, left: Any, right: Any) -> Array:
        """The entries (left, every index of mode k, right); `right` grew in the reverse."""

    def at(self, indices: Indices) -> Array: ...

    def reverse(self) -> Sampler: ...


@dataclass(frozen=True)
class Entries:
    """A tensor given by a function of a batch (N, d) of multi-indices."""

    at: Callable[[Indices], Array]
    shape: Sequence[int]

    def root(self) -> Indices:
        return np.zeros((1, 0), dtype=np.intp)

    def grow(self, k: int, part: Indices, parents: Indices, modes: Indices) -> Indices:
        return np.column_stack([part[parents], modes])

    def fibres(self, k: int, left: Indices, right: Indices) -> Array:
        d = len(self.shape)
        index = np.empty((self.shape[k], len(right), d), dtype=np.intp)
        index[..., k] = np.arange(self.shape[k])[:, None]
        index[..., k + 1 :] = right[:, ::-1]
        rows = max(1, 2**17 // index.size)  # batches that stay in the cache
        out = []
        for start in range(0, len(left), rows):
            batch = np.repeat(index[None], len(left[start : start + rows]), axis=0)
            batch[..., :k] = left[start : start + rows, None, None]
            out.append(np.asarray(self.at(batch.reshape(-1, d)), dtype=float))
        return np.concatenate(out).reshape(len(left), self.shape[k], len(right))

    def reverse(self) -> Entries:
        return Entries(lambda index: self.at(index[:, ::-1]), self.shape[::-1])


@dataclass(frozen=True)
class Mapped:
    """A function applied to each entry of a train."""

    function: Callable[[Array], Array]
    train: TT

    def root(self) -> Array:
        return np.ones((1, 1))

    def grow(self, k: int, part: Array, parents: Indices, modes: Indices) -> Array:
        return self.train.push(k, part)[parents, modes]

    def fibres(self, k: int, left: Array, right: Array) -> Array:
        pushed = self.train.push(k, left)
        flat = pushed.reshape(-1, pushed.shape[2]) @ right.T
        return self.function(flat).reshape(*pushed.shape[:2], -1)

    def at(self, indices: Indices) -> Array:
        return self.function(self.train.at(indices))

    def reverse(self) -> Mapped:
        return Mapped(self.function, self.train.reverse())


@dataclass(frozen=True)
class Pivots:
    """The nested index sets that a sweep chose, from which the next one starts."""

    rows: list[Indices]  # per bond: parent * mode size + mode
    inverses: list[Array]  # per bond: from values at the pivots to the orthonormal frame
    backward: bool


@dataclass(frozen=True)
class Cross:
    """A cross approximation, and its relative RMS error on entries that it did not use."""

    train: TT
    error: float
    converged: bool
    pivots: Pivots


def cross(
    sampler: Sampler,
    weights: Sequence[Array],
    tol: float,
    rng: np.random.Generator,
    max_rank: int = 200,
    max_sweeps: int = 24,
    start: Pivots | None = None,
) -> Cross:
    """Sweep until fresh samples confirm the relative accuracy `tol`, or a cap is reached.

    `weights[k]` are the probabilities of the indices of mode k: errors are measured under them.
    The result is the sweep with the smallest error, and says whether that met `tol`.
    """
    best: Cross | None = None
    kick, cut, capped = 4, tol / np.sqrt(len(weights)), 0
    fresh = _draw(weights, rng)
    # Start at the largest of a few samples, so that a tensor that is mostly zero is found.
    worst = fresh[np.argsort(-np.abs(sampler.at(fresh)))]
    for _ in range(max_sweeps):
        probes = np.vstack([worst[: kick // 2], _draw(weights, rng)])
        backward = start is not None and not start.backward
        way = slice(None, None, -1 if backward else 1)
        oriented = sampler.reverse() if backward else sampler
        train, rows, inverses, growing = _sweep(
            oriented, weights[way], start, probes[:, way], kick, cut, max_rank
        )
        train = train.reverse() if backward else train
        start = Pivots(rows, inverses, backward)
        fresh = _draw(weights, rng)
        exact = np.asarray(sampler.at(fresh), dtype=float)
        miss = train.at(fresh) - exact
        worst = fresh[np.argsort(-np.abs(miss))]
        scale = max(np.abs(exact).max(), np.abs(miss).max())
        error = 0.0
        if scale > 0:
            error = float(np.linalg.norm(miss / scale) / (np.linalg.norm(exact / scale) or 1e-300))
        if best is None or error < best.error:
            best = Cross(train, error, error <= tol, start)
        capped += max(train.ranks) >= max_rank
        if best.converged or capped >= 2:
            break
        if growing:
            kick = min(2 * kick, 32)
        else:
            cut = max(cut / 2, 1e-15)
    assert best is not None
    return best


def _draw(weights: Sequence[Array], rng: np.random.Generator) -> Indices:
    levels = rng.random((len(weights), _VALIDATION_SAMPLES))
    pairs = zip(weights, levels, strict=True)
    return np.column_stack([np.cumsum(w)[:-1].searchsorted(level) for w, level in pairs])


def _sweep(
    sampler: Sampler,
    weights: Sequence[Array],
    start: Pivots | None,
    probes: Indices,
    kick: int,
    cut: float,
    max_rank: int,
) -> tuple[TT, list[Indices], list[Array], bool]:
    """One pass from left to right. Also says whether some bond had nothing to truncate."""
    d, back = len(weights), sampler.reverse()
    count = min(len(probes), max(kick, max(map(len, start.rows), default=0) // 8 if start else 0))
    known, extra = [back.root()], [back.root()]
    for j in range(d - 1):
        parents = np.arange(count) if j else np.zeros(count, dtype=np.intp)
        extra.append(back.grow(j, extra[-1], parents, probes[:count, d - 1 - j]))
        if start is not None:
            known.append(back.grow(j, known[-1], *np.divmod(start.rows[j], len(weights[-1 - j]))))

    cores, rows, inverses, growing = [], [], [], start is None
    mass: Array
    inverse: Array
    left = sampler.root()
    values = np.ones((1, 1))
    inverse = np.ones((1, 1))
    mass = np.ones(1)

    def coefficients(k: int, right: Any) -> Array:
        samples: Array = sampler.fibres(k, left, right)
        if not np.isfinite(samples).all():
            raise FloatingPointError("TT-Cross sampled a value that is not finite")
        samples = (inverse @ samples.reshape(len(samples), -1)).reshape(samples.shape)
        return (samples * np.sqrt(weights[k])[:, None]).reshape(-1, samples.shape[2])  # type: ignore[misc]

    for k in range(d - 1):
        n, j, root = len(weights[k]), d - 1 - k, np.sqrt(weights[k])
        if start is None:
            u = dominant(coefficients(k, extra[j]), 1e-14, max_rank)
        else:
            block = coefficients(k, known[j]) @ start.inverses[j - 1].T
            u = dominant(block, cut, max_rank)
            growing |= u.shape[1] == block.shape[1] and u.shape[1] < min(len(u), n ** min(j, 8))
            u = extend(u, coefficients(k, extra[j]))[:, :max_rank]
        core = u.reshape(-1, n, u.shape[1]) / root[:, None]
        frame = (values @ core.reshape(len(core), -1)).reshape(-1, u.shape[1])
        mass = np.outer(mass, root).ravel()
        chosen = maxvol(frame * mass[:, None], bound=1.2, max_swaps=10)
        left = sampler.grow(k, left, *np.divmod(chosen, n))
        values, mass = frame[chosen], mass[chosen] / mass[chosen].max()
        inverse = np.linalg.inv(values)
        cores.append(core)
        rows.append(chosen)
        inverses.append(inverse)
    last = coefficients(d - 1, back.root()).reshape(-1, len(weights[-1]), 1)
    return TT([*cores, last / np.sqrt(weights[-1])[:, None]]), rows, inverses, growing
