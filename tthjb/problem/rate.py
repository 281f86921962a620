"""Dynamics that are given as f(x, u), split into a drift and an actuator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import callbacks, checks, matrices
from ..arguments.checks import Keywords
from ..paper.equation import Batched
from ..standard import differences
from ..standard.actuator import Actuator
from ..standard.problem import NOT_AFFINE
from ..tensor.linalg import Array
from .box import Box

_AFFINE = 1e-9  # f counts as affine in u if it is so to this accuracy, relative to its terms
_NOISE_BAR = 900  # it may also deviate by this many standard deviations of its rounding error
# That is tested at these multiples of a typical input, clipped to the input constraints.
_TRIAL_INPUTS = (0.1, -0.1, 1.0, -1.0, 30.0, -30.0)


@dataclass(frozen=True)
class Rate:
    """The user's f(x, u), for batches. u is one input for all states, or one for each."""

    joined: Batched
    inputs: int

    def __call__(self, x: Array, u: Array) -> Array:
        both = np.empty((len(x), x.shape[1] + self.inputs))
        both[:, : x.shape[1]], both[:, x.shape[1] :] = x, u
        return self.joined(both)


class _TrialPoints:
    """Where f is called: in the box, at inputs within the bounds and of the size that is usual."""

    def __init__(self, m: int, arguments: Keywords) -> None:
        self.box = Box.of(arguments["dim"], arguments)
        self.x = x = self.box.states[::4]
        self.lower, self.upper = matrices.input_bounds(
            arguments.get("u_min"), arguments.get("u_max"), m
        )
        usual = np.abs(callbacks.finite("state_cost", arguments["state_cost"](x), x)).mean() or 1.0
        span = matrices.usual_input(matrices.input_weights(arguments.get("gamma", 0.1), m), usual)
        self.span = np.minimum(span, (self.upper - self.lower) / 4)
        trim = arguments.get("trim")
        middle = np.zeros(m) if trim is None else checks.numbers("trim", trim, m, "input")
        self.middle = np.clip(middle, self.lower + self.span, self.upper - self.span)


def read_rate(f: Callable[[Array, Array], ArrayLike], m: int, arguments: Keywords) -> Rate:
    """`arguments` are those of `Problem`, but for the drift and the actuator."""
    if not callable(f):
        raise ValueError(f"f must be a function of states and inputs, not {type(f)}")
    d, trial = arguments["dim"], _TrialPoints(m, arguments)
    centre = np.append(trial.box.centre, trial.middle)
    sizes = np.append(trial.box.domain, trial.span)
    pairs = callbacks.Probes.of(centre, sizes, avoid=(d, m))
    pairs.states[:, :d] = trial.box.region.make_feasible(pairs.states[:, :d])
    callbacks.require_state_first("f(x, u)", f)
    takes = f"states x (N, {d}) and inputs u (N, {m})"
    joined = callbacks.batched(
        "f(x, u)",
        lambda y: f(y[..., :d], y[..., d:]),
        pairs,
        callbacks.is_vector(d),
        "(N, d)",
        takes,
    )
    return Rate(lambda y: joined(y).reshape(len(y), d), m)


def split_rate(rate: Rate, arguments: Keywords, simplify: bool) -> Keywords:
    """The drift and the actuator, which is tested for being constant or affine if `simplify`."""
    trial = _TrialPoints(rate.inputs, arguments)
    centre, domain, middle, span = trial.box.centre, trial.box.domain, trial.middle, trial.span
    inputs = middle - span + np.vstack([0 * span, 2 * np.diag(span)])

    def actuator(x: Array) -> Array:
        rates = rate(np.tile(x, (len(inputs), 1)), inputs.repeat(len(x), axis=0))
        rates = rates.reshape(len(inputs), *x.shape)
        return np.moveaxis(rates[1:] - rates[0], 0, 2) / (2 * span)

    tried = trial.box.probed(rate)
    noise = differences.noise(lambda z: tried(centre + domain * z, middle), len(centre))

    def misfit(g: Batched, x: Array) -> Array | None:
        """An input at which f(x, middle) + g(x)(u - middle) is not f(x, u), if there is one."""
        x = trial.box.region.make_feasible(x)
        rng, base, slopes = np.random.default_rng(0), rate(x, middle), g(x)
        for size in _TRIAL_INPUTS:
            u = middle + size * span * rng.uniform(0.5, 2, len(span))
            u = np.clip(u, trial.lower, trial.upper)
            terms = np.abs(base) + np.abs(slopes) @ (np.abs(u) + np.abs(middle) + span)
            allowed = (
                _AFFINE * (terms + np.median(terms, axis=0)) + noise * (1 + abs(size)) * _NOISE_BAR
            )
            if (np.abs(rate(x, u) - base - slopes @ (u - middle)) > allowed).any():
                return u
        return None

    callbacks.finite("f(x, u)", actuator(trial.x), trial.x)
    if (u := misfit(actuator, trial.x)) is not None:
        raise ValueError(NOT_AFFINE.format(where=f"u = {checks.show(u)}"))
    g: Array | Batched = actuator
    if simplify:
        g = _simplest(actuator, trial.box, lambda g, x: misfit(g, x) is None, trial.x)

    def drift(x: Array) -> Array:
        return rate(x, middle) - (g(x) if callable(g) else g) @ middle

    return {"drift": drift, "actuator": g}


def _simplest(g: Batched, box: Box, fits: Callable[..., bool], x: Array) -> Array | Batched:
    """A constant or affine g if one `fits` at the states x. Differences blur both."""
    centre, domain = box.centre, box.domain
    affine = Actuator.through_axes(lambda z: box.probed(g)(centre + domain * z), len(centre))
    for form in (Actuator(affine.offset), affine):

        def candidate(x: Array, form: Actuator = form) -> Array:
            return form((x - centre) / domain)

        if fits(candidate, x):
            return form.offset if form.constant else candidate
    return g
