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

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial, reduce

import numpy as np
from numpy.typing import DTypeLike

from .lazy import Applied, Lazy, Operator
from .linalg import Array, dominant, extend, orthonormal
from .local import LocalSystem
from .matrix import Push
from .train import TT, absorb, close, stack


@dataclass
class Iterate:
    """x and z, both left-orthogonal, with their modes reversed if `backward`."""

    x: TT
    z: TT
    backward: bool = False
    krylov: float = 0.0  # mean number of GMRES steps per site
    unsolved: float = 0.0  # worst relative residual of a local solve
    # The first operator's interfaces: a cache, which the next sweep uses up.
    kept: tuple[Operator, list[Array]] | None = field(default=None, compare=False)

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
    tol: float,
    max_rank: int | None = None,
    reduction: float = 0.1,
    dtype: DTypeLike = np.float64,
) -> Iterate:
    """One sweep for (sum of operators + shift) x = sum of sources.

    Each local residual is cut by `reduction`; each bond is truncated to the relative accuracy
    `tol`, and then enriched. The interfaces have the precision `dtype`; x is always double.
    """
    first, d = operators[0], len(iterate.x)
    turned = [a.reverse() for a in operators], [b.reverse() for b in sources]
    # The right interfaces are built in the order of the last sweep, and used in the other.
    behind, ahead = (turned, (operators, sources))[:: 1 if iterate.backward else -1]
    frames = [stack(x, z) for x, z in zip(iterate.x.cores[:-1], iterate.z.cores[:-1], strict=True)]
    terms: list[Lazy] = [*(Applied(a, iterate.x) for a in behind[0]), iterate.x, *behind[1]]
    kept, iterate.kept = iterate.kept, None
    reusable = kept[1] if kept and kept[0] is first and kept[1][0].dtype == dtype else None
    del kept
    rights = [
        reusable if i == 0 and reusable else _interfaces(term, frames, dtype)
        for i, term in enumerate(terms)
    ]
    operators, sources = ahead
    old, count = iterate.x.reverse(), len(operators)
    rights[count] = [float(shift) * side for side in rights[count]]

    lefts = [np.ones((2, 1), dtype) for _ in terms]
    xs, zs, left_stack, steps, unsolved = [], [], [lefts[0]], 0, 0.0
    x = old.cores[0]
    for k in range(d):
        r, n, s = x.shape
        right = [side.pop() for side in rights]
        pushed = [b.push(k, side) for b, side in zip(sources, lefts[count + 1 :], strict=True)]
        pushes = [a.site(k, side) for a, side in zip(operators, lefts, strict=False)]
        pushes.append(partial(absorb, lefts[count]))
        residual = sum(map(_join, pushed, right[count + 1 :]), -_apply(pushes, right, x))
        local = LocalSystem(operators, k, lefts, right, shift, x.shape)
        negligible = 1e-2 * tol * shift * np.linalg.norm(x)  # far below what is truncated
        change, taken, left_over = local.solve(residual[:r, :, :s], reduction, float(negligible))
        x = x + change
        steps, unsolved = steps + taken, max(unsolved, left_over)
        if k == d - 1:
            xs.append(x)
            zs.append(np.ones((len(lefts[0]) - r, n, 1)))
            break

        # What is left of the residual, where the right frames of x cannot see it.
        missed = residual[:, :, s:] - _apply(pushes, [side[s:] for side in right], change)
        missed = missed.astype(float)
        z = orthonormal(missed[r:].reshape(-1, missed.shape[2]))
        u = dominant(x.reshape(-1, s), tol, max_rank)
        u = extend(u, missed[:r].reshape(r * n, -1))[:, :max_rank]  # eq. (3.17)
        xs.append(np.ascontiguousarray(u).reshape(r, n, -1))
        zs.append(z.reshape(-1, n, z.shape[1]))
        frame = stack(xs[-1], zs[-1])
        lefts = [close(frame, half) for half in [*(push(xs[-1]) for push in pushes), *pushed]]
        left_stack.append(lefts[0])
        x = old.push(k + 1, u.T @ x.reshape(-1, s))
    return Iterate(TT(xs), TT(zs), not iterate.backward, steps / d, unsolved, (first, left_stack))


def _interfaces(term: Lazy, frames: Sequence[Array], dtype: DTypeLike) -> list[Array]:
    """The contractions of `term` with the first 0, 1, ... of the stacked cores `frames`."""
    lefts: list[Array] = [np.ones((2, 1), dtype)]
    for k, frame in enumerate(frames):
        lefts.append(close(frame, term.push(k, lefts[-1])))
    return lefts


def _join(pushed: Array, right: Array) -> Array:
    """pushed (t, n, s) with right (t', s), giving (t, n, t')."""
    return (pushed.reshape(-1, pushed.shape[2]) @ right.T).reshape(*pushed.shape[:2], -1)


def _apply(pushes: Sequence[Push], rights: Sequence[Array], x: Array) -> Array:
    return reduce(
        np.add, (_join(push(x), side) for push, side in zip(pushes, rights, strict=False))
    )


def solve(matrix: Operator, b: TT, tol: float, guess: TT | None = None, max_sweeps: int = 50) -> TT:
    """Solve matrix x = b by AMEn, until a sweep changes x by less than `tol`."""
    rng = np.random.default_rng(0)
    iterate = Iterate.start(b if guess is None else guess, rng)
    for _ in range(max_sweeps):
        before = iterate.solution
        iterate = sweep(iterate, [matrix], [b], 0.0, tol / (10 * np.sqrt(len(b))), reduction=1e-3)
        if (iterate.solution - before).norm() <= tol * iterate.solution.norm():
            return iterate.solution.round(tol / 10)
    raise np.linalg.LinAlgError(f"AMEn did not reach {tol:g} in {max_sweeps} sweeps")
