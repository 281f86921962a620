"""The shifted AMEn sweep: lines 6 to 11 of Algorithm 3.2, for (A + shift) x = b.

At site k the unknown is one core, and the local operator is

        t ──┐      i      ┌── t'        t, t'  test frames
          left ─── A ─── right          r, r'  the solution's frames
        r ──┘      j      └── r'        i, j   row and column mode

The test frames are those of the solution x stacked on those of z, a low-rank approximation of
the residual. So one set of interfaces gives both the local system and the enrichment.

Sweeps alternate in direction, so that each finds the interfaces that the last one left. The code
always runs from left to right and reverses the trains in between.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .lazy import Applied, Lazy, Operator
from .linalg import Array, dominant, extend, orthonormal, svd
from .local import LocalSystem
from .matrix import Push
from .train import TT, absorb, close, stack


@dataclass(frozen=True)
class Accuracy:
    """How exactly a sweep solves and truncates at each site.

    Attributes:
        truncation: the relative error that one bond may add.
        of_residual: whether that error is measured in the local residual, against the right side.
            Otherwise it is measured in x. That is cheaper, but a stiff A amplifies what it drops.
        reduction: the factor by which a local solve cuts its residual. With `of_residual`, it goes
            to half of `truncation` instead.
        dtype: the precision of the interfaces. x is always double.
        local_dtype: that of the local solves. Single is too coarse for a very high degree.
    """

    truncation: float
    max_rank: int | None = None
    of_residual: bool = False
    reduction: float = 0.1
    dtype: DTypeLike = np.float64
    local_dtype: type = np.float32


@dataclass
class Iterate:
    """x and z, both left-orthogonal, with their modes reversed if `backward`."""

    x: TT
    z: TT
    backward: bool = False
    krylov: float = 0.0  # mean number of GMRES steps per site
    unsolved: float = 0.0  # worst share of its residual that a local solve left
    residual: float = 0.0  # worst residual before a local solve, relative to its right side
    # Each term with its interfaces: a cache, which the next sweep uses up.
    kept: list[tuple[Any, list[Array]]] = field(default_factory=list, compare=False)

    @classmethod
    def start(cls, x: TT, rng: np.random.Generator, enrichment: int = 4) -> Iterate:
        return cls(x.orthogonalise(), TT.random(x.shape, enrichment, rng).orthogonalise())

    def enriching(self, rank: int, rng: np.random.Generator) -> Iterate:
        """The same x, with a residual of higher `rank`: so much is added to a bond per sweep."""
        more = TT.random(self.z.shape, rank - max(self.z.ranks), rng)
        return Iterate(self.x, (self.z + more).orthogonalise(), self.backward)

    @property
    def solution(self) -> TT:
        return self.x.reverse() if self.backward else self.x


def sweep(
    iterate: Iterate,
    operators: Sequence[Operator],
    sources: Sequence[Lazy],
    shift: float,
    tolerance: Accuracy,
) -> Iterate:
    """One sweep for (sum of operators + shift) x = sum of sources."""
    given = [*operators, None, *sources]  # None stands for the identity, which the shift multiplies
    rights = _right_interfaces(iterate, operators, sources, tolerance.dtype)  # line 6
    opposite: Sequence[Operator] = [a.reverse() for a in operators]
    if not iterate.backward:
        operators, opposite, sources = opposite, operators, [b.reverse() for b in sources]
    old, d = iterate.x.reverse(), len(iterate.x)
    lefts: list[list[Array]] = [[np.ones((2, 1), tolerance.dtype)] for _ in given]
    xs, zs, measures, x = [], [], [], old.cores[0]
    for k in range(d):  # line 7
        left = [side[-1] for side in lefts]
        right = [side.pop() for side in rights]
        mirrored = [partial(a.site, d - 1 - k) for a in opposite]
        site = _Site(operators, mirrored, sources, shift, k, left, right, x, tolerance.local_dtype)
        measures.append(site.solve(tolerance))  # line 8
        if k == d - 1:
            xs.append(site.x)
            zs.append(np.ones((len(left[0]) - len(x), x.shape[1], 1)))
            break
        frame, z = site.enrich(site.truncate(tolerance), tolerance.max_rank)  # lines 9 and 10
        xs.append(frame)
        zs.append(z)
        for side, interface in zip(lefts, site.next_lefts(frame, z), strict=True):
            side.append(interface)
        x = old.push(k + 1, close(frame, site.x))  # (r', s) times the next core (s, n, s')
    steps, unsolved, residual = np.array(measures).T
    kept = list(zip(given, lefts, strict=True))
    return Iterate(
        TT(xs), TT(zs), not iterate.backward, steps.mean(), unsolved.max(), residual.max(), kept
    )


def _right_interfaces(
    iterate: Iterate, operators: Sequence[Operator], sources: Sequence[Lazy], dtype: DTypeLike
) -> list[list[Array]]:
    """For each term, its contractions with the last 0, 1, ... frames of the coming sweep.

    They are the left interfaces of the sweep before, so a term that it also had costs nothing.
    """
    given = [*operators, None, *sources]
    usable = [(term, sides) for term, sides in iterate.kept if sides[0].dtype == dtype]
    known = [next((sides for term, sides in usable if term is now), None) for now in given]
    iterate.kept = usable = []
    if iterate.backward:
        operators = [a.reverse() for a in operators]
        sources = [b.reverse() for b in sources]
    terms: list[Lazy] = [*(Applied(a, iterate.x) for a in operators), iterate.x, *sources]
    frames = [stack(x, z) for x, z in zip(iterate.x.cores[:-1], iterate.z.cores[:-1], strict=True)]

    def contract(term: Lazy) -> list[Array]:
        sides: list[Array] = [np.ones((2, 1), dtype)]
        for k, frame in enumerate(frames):
            sides.append(close(frame, term.push(k, sides[-1])))  # (t, n, t') with (t, n, s)
        return sides

    return [sides or contract(term) for sides, term in zip(known, terms, strict=True)]


class _Site:
    """Lines 8 to 10 at site k, for the core x with legs (r, n, s).

    Arrays with legs (t, n, t') are tested with the frames of x and then those of z, so their block
    [:r, :, :s] belongs to the local system, and the rest to the enrichment. `mirrored` holds each
    operator's `site` as seen from the right.
    """

    def __init__(
        self,
        operators: Sequence[Operator],
        mirrored: Sequence[Callable[[Array], Push]],
        sources: Sequence[Lazy],
        shift: float,
        k: int,
        lefts: Sequence[Array],
        rights: Sequence[Array],
        x: Array,
        dtype: type,
    ) -> None:
        count, (r, _, s) = len(operators), x.shape
        self.x = self.before = x
        self.mirrored, self.lefts = mirrored, lefts
        self.pushes = [a.site(k, side) for a, side in zip(operators, lefts, strict=False)]
        self.pushes.append(partial(absorb, lefts[count]))
        self.rights = [*rights[:count], float(shift) * rights[count]]
        self.pushed = [b.push(k, side) for b, side in zip(sources, lefts[count + 1 :], strict=True)]
        b = reduce(np.add, map(_join, self.pushed, rights[count + 1 :]))
        self.residual = b - self._apply(x)
        self.right_side = float(np.linalg.norm(b[:r, :, :s].astype(float)))
        self.system = LocalSystem(operators, k, lefts, rights, shift, x.shape, dtype)
        self.left_over = self.residual[:r, :, :s]  # the local residual of self.x

    def _apply(self, x: Array) -> Array:
        """(A + shift) x with legs (t, n, t')."""
        pairs = zip(self.pushes, self.rights, strict=True)
        return reduce(np.add, (_join(push(x), right) for push, right in pairs))

    def _apply_for_z(self, x: Array) -> Array:
        """The same for the right frames of z alone. They are few, so it starts from the right."""
        narrow = [right[x.shape[2] :] for right in self.rights]
        pushes = [site(right) for site, right in zip(self.mirrored, narrow, strict=False)]
        pushes.append(partial(absorb, narrow[-1]))
        flipped = np.ascontiguousarray(x.T)
        pairs = zip(pushes, self.lefts, strict=False)
        return reduce(np.add, (_join(push(flipped), left) for push, left in pairs)).T

    def solve(self, tolerance: Accuracy) -> tuple[int, float, float]:
        """Update x. Returns the GMRES steps, the share left of the residual, and its first size."""
        first = float(np.linalg.norm(self.left_over.astype(float)))
        target = first * tolerance.reduction
        if tolerance.of_residual:
            target = tolerance.truncation / 2 * self.right_side
        change, self.left_over, steps = self.system.solve(
            self.left_over, target, tolerance.of_residual
        )
        self.x = self.x + change
        left = float(np.linalg.norm(self.left_over)) / first if first > target else 0.0
        return steps, left, first / (self.right_side or 1)

    def truncate(self, tolerance: Accuracy) -> Array:
        """Orthonormal columns (r n, rank) that hold enough of x."""
        flat = self.x.reshape(-1, self.x.shape[2])
        if not tolerance.of_residual:
            return dominant(flat, tolerance.truncation, tolerance.max_rank)
        u, values, rows = svd(flat)
        reached = float(np.linalg.norm(self.left_over))
        allowed = max(tolerance.truncation * self.right_side, 2 * reached)

        def tail(rank: int) -> tuple[Array, Array]:
            return u[:, rank:] * values[rank:], rows[rank:]

        def enough(rank: int) -> bool:
            return bool(np.linalg.norm(self.left_over + self.system.apply(*tail(rank))) <= allowed)

        # The last sweep kept a rank that was enough, and then enriched it.
        guess = len(values) - (self.residual.shape[2] - self.x.shape[2])
        rank = min(_lowest(enough, guess, len(values)), tolerance.max_rank or len(values))
        self.x = self.x - np.matmul(*tail(rank)).reshape(self.x.shape)
        return u[:, :rank]

    def enrich(self, u: Array, max_rank: int | None) -> tuple[Array, Array]:
        """The new cores of x and of z, eq. (3.22), both left-orthogonal, eq. (3.23)."""
        r, n, s = self.x.shape
        # What is left of the residual, where the right frames of x cannot see it.
        missed = self.residual[:, :, s:] - self._apply_for_z(self.x - self.before)
        missed = missed.astype(float)
        z = orthonormal(missed[r:].reshape(-1, missed.shape[2]))
        u = extend(u, missed[:r].reshape(r * n, -1))[:, :max_rank]
        return np.ascontiguousarray(u).reshape(r, n, -1), z.reshape(-1, n, z.shape[1])

    def next_lefts(self, x: Array, z: Array) -> list[Array]:
        """Every term's left interface at the next site: tests (t, n, t') with term (t, n, s)."""
        tests = stack(x, z)
        return [close(tests, half) for half in [*(push(x) for push in self.pushes), *self.pushed]]


def _lowest(enough: Callable[[int], bool], guess: int, full: int) -> int:
    """The lowest rank from 1 to `full` that is `enough`, by bisection outward from `guess`."""
    low, high, probe, stride = 0, full, guess, 1  # low is too few, and high is enough
    while high - low > 1:
        probe = probe if low < probe < high else (low + high) // 2
        if enough(probe):
            high, probe = probe, probe - stride
        else:
            low, probe = probe, probe + stride
        stride *= 2
    return high


def _join(pushed: Array, right: Array) -> Array:
    """pushed (t, n, s) with right (t', s), giving (t, n, t')."""
    return (pushed.reshape(-1, pushed.shape[2]) @ right.T).reshape(*pushed.shape[:2], -1)
