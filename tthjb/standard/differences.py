"""Finite differences. Those at the origin choose their own steps, and notice a kink.

Functions here take batches of standard states, so the box is (-1, 1)^d.
"""

from dataclasses import dataclass
from math import comb

import numpy as np

from ..arguments.callbacks import in_batches
from ..paper.equation import Batched
from ..tensor.linalg import Array, Indices

_RATIO = 4  # the ratio of two successive finite-difference steps
_PAIR = np.array([1, _RATIO])  # the two steps of an extrapolation
_STEPS = 0.5 * float(_RATIO) ** np.arange(-16, 1)  # the steps on trial, from 1e-10 upward
_NOISE_RADIUS = 0.05  # noise is measured this far out, clear of any kink at the origin
_ERROR_BAR = 4  # an error bar is this many standard deviations of the noise
_VISIBLE = 10  # two estimates that differ by this many error bars differ by more than noise
_SHRINKING = 1.25  # a smooth function's disagreement falls by more than this with each shorter step
_NEGLIGIBLE_KINK = 1e-4  # a kink below this fraction of the function's mean slope is ignored
_TOO_NOISY = 0.1  # an error bar above this fraction of that slope makes a derivative useless


@dataclass(frozen=True)
class Derivative:
    """A derivative at the origin. If `flaw` says why there is none, `value` is a secant's."""

    value: Array
    flaw: str = ""


def along(function: Batched, x: Array, move: Array | float) -> Array:
    """The central difference: the function's derivative at x, times the small `move`."""
    return (function(x + move) - function(x - move)) / 2


def jacobian(function: Batched, x: Array, steps: Array | float) -> Array:
    """At each state: (N, ..., d) for a function with values (N, ...)."""
    count, d = x.shape
    change = along(lambda y: function(y.reshape(-1, d)), x[:, None], np.eye(d) * steps)
    return np.moveaxis(change.reshape(count, d, *change.shape[1:]), 1, -1) / steps


def at_origin(function: Batched, d: int, step: float) -> Array:
    """The Jacobian (outputs, d) of a function that is known to be smooth."""
    return jacobian(function, np.zeros((1, d)), step).reshape(-1, d)


def _directions(d: int, count: int) -> Array:
    rng = np.random.default_rng(0)
    return rng.uniform(0.6, 1, (count, d)) * rng.choice([-1.0, 1.0], (count, d))


def noise(function: Batched, d: int) -> Array:
    """The standard deviation of each output's rounding error, after Moré and Wild (2011).

    Along a short line, a smooth function's differences fall quickly with their order, and those of
    noise level off. Several spacings are tried, since a coarsely rounded function is constant on
    a line that is too short.
    """
    bases, headings = np.split(_directions(d, 18), 2)
    errors, wiggle = np.zeros(1), np.zeros(1)
    for spacing in 3 * 10.0 ** np.arange(-7, -2):
        along = spacing * np.arange(-8, 8)[:, None, None]
        values = function((_NOISE_RADIUS * bases + along * headings).reshape(-1, d))
        values = values.reshape(len(along), len(bases), -1)
        low, high = (
            np.median(np.sqrt((np.diff(values, k, axis=0) ** 2).mean(axis=0) / comb(2 * k, k)), 0)
            for k in (4, 8)
        )
        level = high > low / 4
        errors = np.maximum(errors, np.where(level & (high > wiggle), high, 0))
        # A fast oscillation looks like noise on a longer line, but was smooth on this one.
        wiggle = 1e4 * np.maximum(wiggle, np.where(level, 0, low))
    return errors


def _extrapolate(short: Array, long: Array, power: int = 2) -> Array:
    """Richardson's step, for estimates whose error goes like the step to this `power`."""
    return (_RATIO**power * short - long) / (_RATIO**power - 1)


def _choose_steps(function: Batched, d: int, order: int) -> tuple[Array, Array, str]:
    """For each output, the step for derivatives of this `order` and their error bar; and any flaw.

    The step is the longest whose estimate agrees with those of all shorter steps within their
    error bars (Lepski's rule). At a kink the estimates disagree however short the steps are.
    """
    directions, h = _directions(d, 4), _STEPS[:, None, None]
    points = (h * directions).reshape(-1, d)
    centre = function(np.zeros((1, d))).ravel()
    # Axes: (step, direction, output).
    ahead, back = (function(s * points).reshape(len(h), 4, -1) - centre for s in (1, -1))
    odd, even = (ahead - back) / (2 * h), (ahead + back) / (2 * h)
    size = np.maximum(np.abs(ahead), np.abs(back)).max(axis=1, keepdims=True)
    rounding = noise(function, d) * np.maximum(h / _NOISE_RADIUS, 1) + 1e-15 * (size + abs(centre))
    plain = odd if order == 1 else even / h
    estimates = _extrapolate(plain[:-1], plain[1:])
    bars = (_ERROR_BAR * rounding / h**order)[:-1]
    lowest = np.maximum.accumulate(estimates - bars)
    agree = (lowest <= np.minimum.accumulate(estimates + bars)).all(axis=1)
    level = np.maximum(agree.sum(axis=0) - 1, 0)
    outputs = np.arange(len(centre))

    disagreement = np.abs(np.diff(estimates, axis=0))
    if order == 1:  # the slopes on the two sides must be equal as well
        disagreement += np.abs(_extrapolate(even[:-2], even[1:-1], 1))
    disagreement = disagreement.max(axis=1)
    visible = disagreement[:-1] > _VISIBLE * bars[:-2, 0]
    first, usual = visible.argmax(axis=0), size[-1, 0] / _STEPS[-1] ** order
    seen = disagreement[first, outputs]
    beyond = disagreement[first + 1, outputs]
    kinked = visible.any(axis=0) & (beyond < _SHRINKING * seen) & (seen > _NEGLIGIBLE_KINK * usual)
    level = np.where(kinked, len(estimates) - 1, level)
    bar, flaw = bars[level, 0, outputs], ""
    if kinked.any():
        flaw = "has a kink or a jump"
    elif ((bar > _TOO_NOISY * usual) & (usual > 1e-9 * usual.max())).any():
        flaw = "is too coarsely rounded to differentiate"
    return _STEPS[level], bar, flaw


def flaw(function: Batched, d: int) -> str:
    """Why `function` has no Jacobian at the origin, or nothing if it has one."""
    return _choose_steps(function, d, 1)[2]


def entrywise(function: Batched, d: int, probed: Indices) -> Derivative:
    """The diagonal of the Jacobian, if that is all. The `probed` entries choose the step."""

    def together(s: Array) -> Array:  # all entries move alike
        return in_batches(lambda rows: function(rows * np.ones(d))[:, probed], s, 8)

    steps, _, flaw = _choose_steps(together, 1, 1)
    short, long = (along(function, np.zeros((1, d)), h)[0] / h for h in steps.min() * _PAIR)
    return Derivative(_extrapolate(short, long), flaw)


def slope(function: Batched, d: int) -> Derivative:
    """The Jacobian (outputs, d). An entry within its error bar of zero is zero."""
    steps, bars, flaw = _choose_steps(function, d, 1)
    columns = np.empty((len(steps), d))
    for h in set(steps.tolist()):
        short, long = (at_origin(function, d, s) for s in (h, _RATIO * h))
        columns[steps == h] = _extrapolate(short, long)[steps == h]
    return Derivative(np.where(np.abs(columns) > bars[:, None], columns, 0.0), flaw)


def curvature(function: Batched, d: int) -> Derivative:
    """Q, where x'Qx is the quadratic term of a scalar function, with no negative diagonal."""
    (h,), (bar,), flaw = _choose_steps(function, d, 2)
    centre = function(np.zeros((1, d)))

    def bend(moves: Array) -> Array:
        short, long = (
            (function(s * moves) + function(-s * moves) - 2 * centre) / (2 * s**2)
            for s in (h, _RATIO * h)
        )
        return _extrapolate(short, long)

    axes, tests = np.eye(d), _directions(d, 4)
    own = bend(axes)
    q = np.zeros((d, d))
    # Four directions show whether there are mixed terms, which take d²/2 evaluations to find.
    if np.abs(bend(tests) - tests**2 @ own).max() > np.sqrt(d) * bar:
        for k in range(d - 1):
            q[k, k + 1 :] = (bend(axes[k] + axes[k + 1 :]) - own[k] - own[k + 1 :]) / 2
    return Derivative(q + q.T + np.diag(np.maximum(own, 0)), flaw)
