"""Policy improvement: one sweep of alternating least squares for the correction T."""

from dataclasses import replace

import numpy as np
import scipy.linalg as sla

from ...arguments.callbacks import in_batches
from ...law.anchored import Anchored
from ...paper import basis
from ...standard.problem import Standard
from ...tensor.linalg import Array, orthonormal
from ...tensor.train import TT
from .adjoint import Samples
from .ansatz import enlarge

_ROWS_PER_UNKNOWN = 20
_SATURATED = 1e-3  # the weight of a demand that a bound hides
_WIDTHS = {0.7: 1.3, 1.3: 1.0, 2.4: 2.5}  # factors of the scales; an extreme one must win clearly
_TRUST = 2.0  # the longest change of the demand, over its natural size
_VALUE_WEIGHT = 1e-2  # of the cost-to-go, beside the control
_RIDGES = 10.0 ** np.arange(-6, 3)  # relative to the mean of the Gram matrix's diagonal


def improve(
    problem: Standard, value: Anchored, samples: Samples, damping: float, rng: np.random.Generator
) -> tuple[Anchored, float]:
    """Move V's demand and value the share `damping` of the way to those of `samples`.

    Also returns the residual before the step: the share of the cost that an exact policy
    improvement would save, to first order.
    """
    k, n, m = len(value.train), value.train.shape[0], problem.inputs
    x, weight, (now, gradient) = samples.x, samples.weight, in_batches(value, samples.x)
    gap, effect, trust, running, residual = _improvement(problem, samples, gradient)
    steer = weight[:, None] * (effect + _SATURATED)

    # Each row of the fit is a·T + b·DT: the demand along one mix of the inputs, or the value.
    wanted = int(np.clip(_ROWS_PER_UNKNOWN * max(c.size for c in value.train.cores), 4000, 12000))
    at, share = thin(steer.sum(axis=1) * trust**2, wanted * min(m, 2), m, rng)
    mix = np.sqrt(steer[at] * share[:, None]) * rng.choice([-1.0, 1.0], (len(at), m))
    push = problem.actuator.apply(x[at], mix) / -2
    also, part = thin(weight * running, wanted // 3, 1, rng)
    hold = np.sqrt(_VALUE_WEIGHT * damping * part * weight[also] * running[also])
    hold /= np.maximum(samples.cost[also], np.abs(now[also]))
    rows, first = np.concatenate([at, also]), slice(len(at))
    half = x[rows] @ value.matrix
    _, _, envelope, widening = value.radial(np.abs(np.vecdot(half, x[rows])))
    y, dy = value.squash(x[rows])
    a = np.append(2 * widening[first] * np.vecdot(half[first], push), hold * envelope[len(at) :])
    b = envelope[:, None] * dy * np.vstack([push @ value.coordinates.T, np.zeros((len(also), k))])
    miss = damping * np.append(np.vecdot(mix, gap[at]), hold * (samples.cost - now)[also])
    phi = basis.polynomials(y.T, n)
    dphi = b.T[:, :, None] * (phi @ basis.derivative(n))
    train = sweep(value.train, phi, dphi, a, miss, samples.fold[rows])
    return replace(value, train=train), residual


def rescale(
    problem: Standard, value: Anchored, samples: Samples, rng: np.random.Generator
) -> Anchored:
    """`value`, whose correction is zero, with the multiple of its scales that fits best."""

    def left_over(factor: float) -> float:
        trial = enlarge(replace(value, scales=factor * value.scales), 7, 4, rng)
        for _ in range(3):
            trial = improve(problem, trial, samples, 1.0, rng)[0]
        return _WIDTHS[factor] * _improvement(problem, samples, in_batches(trial, samples.x)[1])[-1]

    return replace(value, scales=min(_WIDTHS, key=left_over) * value.scales)


def _improvement(
    problem: Standard, samples: Samples, gradient: Array
) -> tuple[Array, Array, Array, Array, float]:
    """The wanted change of the demand, its effect on u, its cap, the running cost, the residual."""
    penalty, x = problem.penalty, samples.x
    w, goal = (problem.demand(x, p) for p in (gradient, samples.gradient))
    u, gap = penalty.control(w), goal - w
    regret = (penalty.gain(goal) + penalty.cost(u) - 2 * goal * u).sum(axis=1)
    effect = np.ones_like(gap)
    if problem.penalty.bounded:  # little, where both ends saturate
        effect = np.abs(penalty.control(goal) - u) / (np.abs(gap) + 1e-300)
    # Near the edge of the basin the gradient is huge, and says more of direction than of size.
    running = problem.running_cost(x, u)
    usual = np.median(running / samples.cost) * samples.cost
    trust = _TRUST * np.sqrt(running + usual + np.vecdot(w, w))
    gap *= np.minimum(1, trust / (np.linalg.norm(gap, axis=1) + 1e-300))[:, None]
    residual = samples.weight @ np.minimum(regret, trust**2) / (samples.weight @ running)
    return gap, effect, trust, running, float(residual)


def thin(
    importance: Array, count: int, repeats: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """About `count` rows, each at most `repeats` times, with factors that undo the bias."""
    level = np.sqrt(importance)
    expected = np.minimum(count * level / level.sum(), repeats)
    rows = np.repeat(np.arange(len(level)), (expected + rng.random(len(level))).astype(int))
    return rows, 1 / expected[rows]


def sweep(train: TT, phi: Array, dphi: Array, a: Array, miss: Array, fold: Array) -> TT:
    """Reduce `miss` core by core. Interfaces come in pairs: a value, and the row's derivative."""
    k, rows = len(train), len(a)
    cores = train.reverse().orthogonalise().reverse().cores
    rights = [(np.ones((rows, 1)), np.zeros((rows, 1)))]
    for j in range(k - 1, 0, -1):
        rights.append(_advance(*rights[-1], cores[j].transpose(2, 1, 0), phi[j], dphi[j]))
    left, dleft = np.ones((rows, 1)), a[:, None]
    for j in range(k):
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
        step = _regress(design, (miss / scale).astype(np.float32), fold, rough)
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
