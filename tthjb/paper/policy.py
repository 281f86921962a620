"""The control's share of A[u] and b[u] as tensor trains: lines 4 and 5 of Algorithm 3.2.

Write Π for the projection on the basis, F for the Galerkin matrix of -f·D, and K(p) for that of
-p g·D. Then A[u] = F + K(u) and b[u] = Π(l + W(u)). Let w = -g'DV / 2 for the current V, whose
coefficients are v. Since W(u) = 2wu - H(w) and K(u) v = Π(2wu), the right side is also

    b[u] = Π(l - H(w)) + K(u) v.

The paper builds u by TT-Cross, and then A[u] and b[u] from it. This file reaches the same fixed
point more cheaply, by three devices that are not in the paper.

1. K(u) stands on both sides, so u may be replaced there by any p. A p of low rank near u converges
   as fast as u does. p = 0 gives the semi-implicit scheme.
2. Without a bound, H = w². For any ŵ, that equals ŵ(2w - ŵ) up to (w - ŵ)². So a ŵ that is only
   √ε accurate, of rank 4 where w has rank 30, gives a step that is ε accurate.
3. Many unconstrained inputs with a constant g share one operator, in place of one each.
"""

from dataclasses import dataclass, field

import numpy as np

from ..tensor.cross import Mapped, Pivots, cross
from ..tensor.lazy import Applied, Lazy, Operator, Product, Weighted, compress
from ..tensor.linalg import Array
from ..tensor.matrix import TTMatrix
from ..tensor.train import TT
from . import basis
from .assembly import Assembly

_CHANNELS = 16  # device 1 keeps rank(p)·rank(g·D), which is the rank of K(p), near this
_ASSEMBLED = 24  # up to this rank, K's cores are quicker to apply than its factors
_MAX_CROSS_RANK = 512  # the largest rank that TT-Cross may give to H(w)
_LEAST_RANK = 4  # p may always have this rank, whatever that of g·D is
_ROUGH = 0.05  # the relative accuracy of p for a constrained input
_TRUNCATIONS = 6  # device 3 tries this many truncations of V, each four times as fine as the last


@dataclass
class Terms:
    """What the control adds to the matrix and to the right side.

    The right side gains the `sources`, and the `offsets` that make up for the choice of p.
    """

    operators: list[Operator] = field(default_factory=list)
    sources: list[Lazy] = field(default_factory=list)
    offsets: list[Lazy] = field(default_factory=list)
    pivots: list[Pivots] = field(default_factory=list)  # per bounded input
    error: float = 0.0  # of their crosses


def _unconstrained(assembly: Assembly, j: int, v: TT, tol: float) -> TT:
    """√weight · w for input j, left-orthogonal, from right-orthogonal Legendre coefficients."""
    return compress(Applied(assembly.unconstrained[j], v), len(v), tol / 4)


def control_terms(
    assembly: Assembly,
    v: TT,
    tol: float,
    implicit: bool,
    pivots: list[Pivots],
    rng: np.random.Generator,
) -> Terms:
    """K(p) and the control's part of the right side, to the relative accuracy `tol`.

    p is near u if `implicit`, and otherwise 0. `pivots` are those of the last step's `Terms`.
    """
    space, terms = assembly.space, Terms()
    legendre = space.each(space.to_legendre, v).reverse().orthogonalise().reverse()
    if assembly.push is not None:
        return _summed(assembly, v, legendre, tol, implicit)
    for j, steering in enumerate(assembly.steering):
        cap = max(_LEAST_RANK, _CHANNELS // max(steering.ranks)) if implicit else 0
        bounded = assembly.equation.penalty.input(j).bounded
        if not bounded:
            p = _unbounded(assembly, j, legendre, tol, cap, terms)
        else:
            start = pivots[len(terms.pivots)] if pivots else None
            p = _bounded(assembly, j, legendre, tol, cap, terms, start, rng)
        if p is not None:
            k: Operator = Weighted(p, steering, space.project)
            if max(p.ranks) * max(steering.ranks) <= _ASSEMBLED:
                k = TTMatrix([k.core(site) for site in range(space.d)])
            terms.operators.append(k)
            if bounded:
                terms.offsets.append(Applied(k, v))
    return terms


def _summed(assembly: Assembly, v: TT, legendre: TT, tol: float, implicit: bool) -> Terms:
    """Device 3. ŵ is the w of a truncation v̂ of V, and p is ŵ or 0.

    As K(ŵ) v = Π(2ŵw), the right side gains K(p) v - K(ŵ) (v - v̂ / 2).
    """
    space, equation, x = assembly.space, assembly.equation, assembly.samples

    def unconstrained(train: TT) -> Array:
        return equation.unconstrained(x, basis.evaluate(train, x)[1])

    # A truncation of V does not bound the error of its gradient, so that is measured.
    w = unconstrained(legendre)
    loose = 0.3 * np.sqrt(tol)
    left = legendre.orthogonalise()
    for accuracy in loose / 4.0 ** np.arange(_TRUNCATIONS):
        coarse = left.truncate(accuracy)
        if np.linalg.norm(unconstrained(coarse) - w) <= loose * np.linalg.norm(w):
            break
    k = assembly.along(coarse)
    half = space.each(space.from_legendre, coarse) * 0.5
    return Terms([k], [Applied(k, half)]) if implicit else Terms([], [Applied(k, half - v)])


def _unbounded(assembly: Assembly, j: int, v: TT, tol: float, cap: int, terms: Terms) -> TT | None:
    """Device 2. Add ŵ² + 2(p - ŵ)w, which is K(p)v - H(w). Return p, of rank at most `cap`."""
    space = assembly.space
    loose = 0.3 * np.sqrt(tol)
    w = _unconstrained(assembly, j, v, loose / 2)
    coarse = space.unweigh(w.truncate(loose))
    terms.sources.append(Product(coarse, coarse, space.project))
    if max(coarse.ranks) <= cap:
        return coarse
    p = space.unweigh(w.truncate(loose, _LEAST_RANK)) if cap else None
    rest = coarse * -1.0 if p is None else p - coarse
    fine = space.unweigh(_unconstrained(assembly, j, v, tol / 5))
    terms.offsets.append(Product(rest * 2.0, fine, space.project))
    return p


def _bounded(
    assembly: Assembly,
    j: int,
    v: TT,
    tol: float,
    cap: int,
    terms: Terms,
    start: Pivots | None,
    rng: np.random.Generator,
) -> TT | None:
    """Add -H(w) by TT-Cross, from the last step's pivots. Return p, a rough u of eq. (3.18)."""
    space, penalty = assembly.space, assembly.equation.penalty.input(j)
    w = space.unweigh(_unconstrained(assembly, j, v, tol / 5))
    weights = [space.weights] * space.d
    gain = cross(Mapped(penalty.gain, w), weights, tol / 2, rng, _MAX_CROSS_RANK, 2, start)
    terms.pivots.append(gain.pivots)
    terms.error = max(terms.error, gain.error)
    terms.sources.append(space.each(space.project, gain.train) * -1.0)
    if not cap:
        return None
    u = cross(Mapped(penalty.control, w), weights, _ROUGH, rng, max_rank=24, max_sweeps=4).train
    return space.unweigh(space.weigh(u).round(_ROUGH, min(cap, 8)))
