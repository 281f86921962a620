"""Noisy runs in the user's units: of one initial state in full, or the costs from many."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from ...arguments import checks, limits, nonfinite
from ...check.assessment import Assessment
from ...display import progress_line
from ...paper.assembly import SolverWarning
from ...problem.problem import Problem
from ...simulation.control import Control, Feedback, controller
from ...simulation.integrator import require_finite_at
from ...simulation.run import Run
from ...simulation.times import Times
from ...standard.problem import Standard
from ...tensor.linalg import Array
from ...threads import limit_threads
from .ensemble import INTERVALS, Ensemble, Sample, standard_error

_RTOL = 1e-5  # a relative bias of the time steps that is always allowed
_RTOL_OF_ONE = 1e-3  # the same for a single path, which has no error bar
_RECORDS = 256  # the number of times that are recorded by default
_RECORDED_ENTRIES = 2**24  # fewer are recorded if the paths would hold more numbers than this
_WORK_ARRAYS = 24  # a step needs about this many arrays of the size of all paths' states
_INCREMENTS = 8  # arrays of Brownian increments that a usual level holds
_FADED = 1e-3  # a discounted run may leave this fraction of its cost for after its end


@dataclass(frozen=True, repr=False, kw_only=True)
class NoisyRun(Run):
    """The simulation of a problem with noise, which holds many sample paths.

    It is a `Run` whose `x`, `u`, `running_cost`, `accrued` and `cost` are means over the paths.

    Attributes:
        costs: The cost of each path up to `t_end`.
        paths_left_box: The number of paths that were ever outside the problem's box.
        time_step: The longest time step.
        bias: The change of the mean cost when the steps were last halved. It is NaN if that change
            never fell below the standard error.
    """

    all_states: Array
    all_controls: Array
    costs: Array
    paths_left_box: int
    time_step: float
    bias: float

    @property
    def cost_error(self) -> float:
        return float(standard_error(self.costs)) if np.isfinite(self.cost) else np.nan

    @property
    def paths(self) -> Array:
        return self.all_states

    @property
    def controls(self) -> Array:
        return self.all_controls

    def _rows(self) -> dict[str, object]:
        bias = "not established" if np.isnan(self.bias) else f"about {self.bias:.2g} or less"
        return {
            "outcome": super()._rows()["outcome"],
            "mean cost": f"{self.cost:.5g} ± {self.cost_error:.2g}, over {len(self.costs)} paths",
            "time step": f"{self.time_step:.3g}, whose bias is {bias}",
            "paths that left the box": self.paths_left_box,
        }


def run(
    problem: Standard,
    control: Control,
    x0: Array,
    times: Times,
    paths: int,
    seed: int,
    rtol: float | None,
) -> NoisyRun:
    units = problem.units
    sample, step = sampled(problem, control, x0[None], times, paths, seed, rtol, _RECORDS)
    t, z, v, running, _ = sample.recording
    x = z[0] * units.scale + (x0 - units.scale * units.standard_state(x0))  # with x0's whole turns
    u, costs = units.user_input(v[0]), units.value * sample.costs[0]
    (outcome,) = sample.outcomes
    if outcome == "completed" and problem.horizon is not None and not problem.ends_at(times.final):
        outcome = "unsettled"
    return NoisyRun(
        t * units.time if times.wanted is None else times.wanted[: len(t)],
        x.mean(axis=0),
        u.mean(axis=0),
        units.cost * running[0].mean(axis=0),
        float(costs.mean()),
        outcome,
        bool(sample.left_box.any()),
        t_end=min(sample.escapes[0] * units.time, times.final),
        all_states=x,
        all_controls=u,
        costs=costs,
        paths_left_box=int(sample.left_box.sum()),
        time_step=step,
        bias=units.value * sample.bias if sample.settled else np.nan,
    )


def sampled(
    problem: Standard,
    control: Control,
    initial_states: Array,
    times: Times,
    paths: int,
    seed: int,
    rtol: float | None = None,
    records: int = 1,
) -> tuple[Sample, float]:
    """So many `paths` from each state, in standard units, and the longest step in the user's."""
    units, final, wanted, samples = problem.units, times.final, times.wanted, times.samples
    width = len(initial_states) * paths * (problem.dim + problem.inputs + 2)
    records = int(np.clip(_RECORDED_ENTRIES // width, min(records, INTERVALS), records))
    sources = problem.noise.shape[1] if isinstance(problem.noise, np.ndarray) else 0
    count = checks.integer("the number of paths", len(initial_states) * paths, 1, limits.PATHS)
    stored = records if wanted is None else len(wanted)
    checks.require_room(  # three levels are compared, and each holds its recording
        f"{count} paths at {stored} stored times",
        width * (3 * stored + _WORK_ARRAYS) + _INCREMENTS * count * sources,
        "Use fewer paths, times or sources of noise",
    )

    def steer(z: Array, t: float) -> tuple[Array, None]:
        return units.standard_input(control(units.user_state(z), min(t * units.time, final))), None

    def shares(instants: Array) -> Array:
        return np.round(instants / final, 12)

    given = [shares(part) for part in (wanted, samples) if part is not None]
    nodes = np.unique(np.concatenate([np.linspace(0, 1, INTERVALS + 1), *given]))
    z = units.standard_state(initial_states)
    ensemble = Ensemble(
        problem,
        steer,
        z,
        paths,
        seed,
        nodes * (final / units.time),
        None if wanted is None else nodes.searchsorted(shares(wanted)),
        records,
        None if samples is None else np.isin(nodes, shares(samples)),
    )
    with limit_threads(1), np.errstate(all="ignore"), nonfinite.watching(units) as watch:
        require_finite_at(problem, z, steer(z, 0.0)[0])
        longest = control.longest_step if control.timed and samples is None else 1
        # The result is from the level after the first, at least.
        first = max(int(np.ceil(np.log2(np.diff(nodes).max() / longest))) - 1, 0)
        sample = ensemble.settle(rtol or (_RTOL if paths > 1 else _RTOL_OF_ONE), first=first)
    if np.isfinite(sample.escapes).any():
        watch.refuse()
    for doubt in _doubts(problem, sample, final):
        warnings.warn(doubt, SolverWarning, stacklevel=4)
    return sample, float(final * np.diff(nodes).max() * (len(nodes) - 1) / sample.steps)


def _doubts(problem: Standard, sample: Sample, final: float) -> list[str]:
    doubts = []
    if "unsettled" in sample.outcomes:
        doubts.append(
            f"paths blow up even in {sample.steps} time steps, but when they do depends on the "
            "step. So it is not established that the plant blows up. Shorten the run"
        )
    elif not sample.settled:
        doubts.append(
            f"after halving the time step to {sample.steps} steps, it is not established that its "
            "bias is below the error bar. Shorten the run, or raise rtol"
        )
    if problem.discount and problem.horizon is None and np.isinf(sample.escapes).all():
        running = sample.recording.running
        left = (
            problem.discount_factor(final / problem.units.time)
            * running[..., -1].mean()
            / problem.discount
        )
        if left > max(_FADED * sample.means.mean(), np.nan_to_num(sample.errors).mean()):
            doubts.append(
                f"the cost is that up to t = {final:g}, and about {left * problem.units.value:.2g} "
                "more would follow. Raise t_final"
            )
    return doubts


def assessment(
    problem: Problem,
    law: Feedback,
    linear: Feedback,
    x: Array,
    times: Times,
    paths: int,
    seed: int,
    progress: bool,
) -> Assessment:
    standard, unknown = problem.standard, np.full(len(x), np.nan)
    unit, other = standard.units.value, []
    with progress_line("assess", None, progress, 1 if linear is None else 2) as bar:

        def sample(feedback: Feedback) -> Sample:
            ensemble = sampled(standard, controller(standard, feedback), x, times, paths, seed)
            bar.update()
            return ensemble[0]

        own = sample(law)
        try:
            other = [] if linear is None else [sample(linear)]
        except ValueError as error:
            warnings.warn(f"LQR is left out, because {error}", SolverWarning, stacklevel=3)
    return Assessment(
        states=x,
        costs=unit * own.means,
        outcomes=own.outcomes,
        lqr_costs=unit * other[0].means if other else unknown,
        optimal_costs=unknown,
        eigenvalues=np.zeros(0),
        no_search="with noise, no open-loop control is optimal",
        cost_errors=unit * own.errors,
        lqr_cost_errors=unit * other[0].errors if other else None,
        difference_errors=unit * standard_error(own.costs - other[0].costs) if other else None,
    )
