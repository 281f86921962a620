"""A law with noise or a horizon, held against what it costs in simulation.

Too low a degree gives a V that is far off, and nothing in the time steps shows it.
"""

import time
from typing import NamedTuple

import numpy as np

from ...law.report import Report
from ...law.slices import Slices
from ...standard.problem import Standard
from ...streams import stream
from ...tensor.linalg import Array
from . import ensemble
from .ensemble import INTERVALS, Ensemble, Sample, standard_error

_TOLERATED = 0.05  # the error of V, past which a law is "unverified"
_STATES = 8  # the number of initial states of the check, with noise
_STATES_WITHOUT_NOISE = 32  # the same without noise, where each needs only one path
_PATHS = (32, 256, 2048)  # paths from each initial state. More are run while the verdict is open
_DECIDED = 2  # the verdict is open while the error is within this many error bars of the limit
_CLOSE_CALL = 0.03  # with an error bar below this, the largest number of paths is not tried
_WORK = 2**22  # the most time steps of all paths together
_BIAS = 0.01  # the relative bias that the time steps may have
# If V changes within this share of the horizon, as under a heavy terminal cost, so does the
# control. The check's time steps then shorten towards the end.
_ABRUPT = 1e-4
_SETTLING = 6  # without a horizon, each half of a run lasts so many of V's own time scales


class _Misfit(NamedTuple):
    error: float
    bar: float


def judge(problem: Standard, value: Slices, report: Report, seed: int) -> None:
    """Set the report's outcome, and say what was measured."""
    started, noisy = time.perf_counter(), problem.noise is not None
    rng = stream(seed, "check of V")
    initial_states = problem.draw(rng, _STATES if noisy else _STATES_WITHOUT_NOISE)
    average = np.nan_to_num(report.average_cost) / problem.units.cost

    def steer(z: Array, t: float) -> tuple[Array, Array]:
        gradient = value.at(t)(z)[1]
        return problem.feedback(z, gradient), gradient

    nodes = np.linspace(0, problem.horizon or _duration(problem, value, rng), INTERVALS + 1)
    if problem.horizon and value.times[1] < _ABRUPT * problem.horizon:
        halvings = np.arange(1, np.log2(nodes[1] / value.times[1]) + 1)
        nodes = np.union1d(nodes, problem.horizon - nodes[1] / 2**halvings)
    ends = np.array([INTERVALS // 2, INTERVALS])

    def closing(z: Array) -> Array:
        return problem.discount_factor(nodes[-1]) * value(z)[0] - average * nodes[-1]

    try:
        for paths in _PATHS if noisy else (1,):
            runs = Ensemble(
                problem, steer, initial_states, paths, seed, nodes, ends, closing=closing
            )
            sample = runs.settle(
                _BIAS, min(ensemble.NOISY_STEPS, _WORK // (paths * len(initial_states)))
            )
            error, bar = _misfit(problem, value, average, initial_states, sample)
            decided = abs(error - _TOLERATED) > _DECIDED * bar
            if decided or (paths > _PATHS[0] and bar < _CLOSE_CALL):
                break
    except KeyboardInterrupt:
        report.outcome, report.message = "interrupted", "Ctrl-C stopped the check of V"
        return
    report.value_error, report.value_error_bar = error, bar
    report.checked_starts, report.checked_runs = len(initial_states), sample.costs.size
    report.left_box = int(sample.left_box.sum())
    report.check_time = time.perf_counter() - started
    report.message = _complaint(error, bar, sample)
    report.outcome = "unverified" if report.message else "converged"


def _complaint(error: float, bar: float, sample: Sample) -> str:
    left = f"{sample.left_box.sum()} of {sample.costs.size} runs left the box"
    if "unsettled" in sample.outcomes:
        return (
            "the error of V is not established, as the law's runs blow up in the shortest time "
            "steps that the check can afford. tthjb.simulate takes shorter ones"
        )
    if blown := sample.outcomes.count("blew_up"):
        return (
            f"the law's runs blow up from {blown} of {len(sample.escapes)} held-out states. Raise "
            "n, or widen the domain"
        )
    if error > _TOLERATED:
        wider = f", or widen the domain: {left}" if sample.left_box.any() else ""
        return (
            f"V is {error:.0%} off the law's simulated costs from held-out states. Raise n{wider}"
        )
    if np.isnan(sample.bias) or bar > _TOLERATED:
        return "the error of V is not established, as its simulated costs are too uncertain"
    return ""


def _duration(problem: Standard, value: Slices, rng: np.random.Generator) -> float:
    x = problem.uniform(rng, 64)
    v, gradient = value(x)
    running = problem.running_cost(x, problem.feedback(x, gradient))
    return float(2 * _SETTLING * v.std() / running.std()) if running.std() and v.std() else 1.0


def _misfit(
    problem: Standard, value: Slices, average: float, initial_states: Array, sample: Sample
) -> _Misfit:
    """The RMS difference between V and the simulated cost, relative to the RMS of that cost."""
    if np.isfinite(sample.escapes).any():
        return _Misfit(np.inf, 0.0)
    claimed, bias = value(initial_states)[0][:, None], np.nan_to_num(sample.bias)
    if problem.horizon is not None:
        return _relative(sample.costs - claimed, sample.means, bias)
    # V stands in for what follows each half. If it is right, the total is the same for both.
    t, x, _, _, accrued = sample.recording
    following = value(x.reshape(-1, problem.dim))[0].reshape(accrued.shape)
    half, whole = np.moveaxis(accrued + problem.discount_factor(t) * following - average * t, 2, 0)
    late = whole - half  # what a wrong constant adds in each further half
    if problem.discount:
        costs = whole + late / np.expm1(problem.discount * t[0])
        return _relative(
            costs - claimed, costs.mean(axis=1), bias / -np.expm1(-problem.discount * t[1])
        )
    costs = whole - 2 * late
    sizes = np.append(costs.mean(axis=1), average * t[0] / _SETTLING)
    of_value = _relative(costs - claimed, sizes, bias)
    share = np.clip(1 - accrued[..., 0].mean() / (accrued[..., 1].mean() or 1), 0, 1)  # of the bias
    least = np.sqrt(np.mean(claimed**2)) / (10 * t[0])  # for an average that is next to nothing
    of_average = _relative(
        late.reshape(1, -1) / t[0], np.array([max(abs(average), least)]), bias * share / t[0]
    )
    return max(of_value, of_average, key=lambda misfit: misfit.error + misfit.bar)


def _relative(misses: Array, sizes: Array, bias: float) -> _Misfit:
    """`misses` has a row of paths for each initial state. Their scatter is taken out of the error.

    The error bar holds that scatter, and the time step's `bias`.
    """
    scale = float(np.sqrt(np.mean(sizes**2))) or 1.0
    scatter = float(np.mean(np.nan_to_num(standard_error(misses)) ** 2))
    square = float(np.mean(misses.mean(axis=1) ** 2))
    bar = (scatter / len(misses)) ** 0.5 + bias
    return _Misfit(max(square - scatter, 0) ** 0.5 / scale, float(bar) / scale)
