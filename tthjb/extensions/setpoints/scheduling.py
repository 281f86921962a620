"""Solving for a range of setpoints, with more of them wherever a check between two fails."""

from __future__ import annotations

import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import stability
from ...arguments import checks
from ...assess import assess
from ...check.comparison import Comparison, Goal
from ...check.outcome import Evidence, outcome
from ...display import progress_line
from ...law.law import Law
from ...law.report import Report
from ...law.schedule import Schedule
from ...law.track import Track
from ...paper.assembly import SolverWarning
from ...problem.problem import Problem, require_problem
from ...solve import request_of, solved_by
from ...standard.spectrum import Spectrum
from ...storage.archive import Content
from ...tensor.linalg import Array
from .family import ProblemAt, alike, operating_point

_CHECKED = 48  # the number of initial states that check the law between two solved values
_MEDIAN = 0.3  # their median optimality gap must be below this fraction of the one asked for
_INHERITED = 1.5  # a gap up to this multiple of the neighbours' own is not mended by more values
_OFFSET = 1e-6  # an error of the equilibrium above this many half-widths of the box is warned of
_UNWRAPPED = 33  # an angle is followed through this many values of s, to count its whole turns


class Midpoint(NamedTuple):
    """The blend at s, beside optimal controls. `stable` is None if that is not established."""

    s: float
    runs: Comparison
    stable: bool | None

    def fails(self, gap: float) -> bool:
        """Whether it is shown to fall short. If it is not, its gaps may be unknown."""
        return self.runs.exceeds(_goal(gap)) or self.stable is False

    def figures(self) -> Content:
        """For the report. `lost` counts the states that it fails from, and another control not."""
        median, most, worst = map(self.runs.quantile, (0.5, 0.9, 1))
        gaps = {"median_gap": median, "gap_90": most, "worst_gap": worst}
        lost = int(self.runs.avoidable_failures.sum())
        return {"s": self.s, **gaps, "lost": lost, "stable": self.stable}


def _goal(gap: float) -> Goal:
    return Goal(median=_MEDIAN * gap, nine_tenths=gap)


def schedule(
    problem_at: ProblemAt,
    values: ArrayLike,
    *,
    gap: float = 0.01,
    max_values: int = 17,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> Schedule:
    """Compute a feedback law for every setpoint or parameter s in a range.

    The trajectory method solves the problem at each of `values`. Between two of them, both laws are
    applied to the deviation from the equilibrium at s, and their controls are interpolated. That
    interpolation is compared with optimal open-loop controls at the midpoint. If it is too far
    from them, the problem at the midpoint is solved as well.

    Args:
        problem_at: A function from s to its `Problem`. The initial states of that problem should
            include the equilibria from which the setpoint will be changed to s.
        values: Two or more values of s, which include both ends of the range.
        gap: The optimality gap that 90% of the initial states must meet at a midpoint. The median
            gap must be below 0.3 times this.
        max_values: The largest number of values at which the problem is solved.
        seed: The seed of every random choice.
        progress: Whether to show a progress line.
        options: Further arguments of `solve`. A `time_limit` applies to each solve.

    Returns:
        A schedule `laws`. The control is `laws(x, s)`, and `laws.at(s)` is the law for one value.
    """
    started, given = time.perf_counter(), checks.vector("values", values)
    if given.ndim != 1 or len(given := np.unique(given)) < 2:
        raise ValueError(f"values must be a list of two or more different numbers, not {values!r}")
    gap, seed = checks.positive("gap", gap), checks.integer("seed", seed, 0)
    max_values = checks.integer("max_values", max_values, len(given))
    if refused := sorted(options.keys() & {"checkpoint", "audit", "method"}):
        raise ValueError(
            f"schedule makes several audited trajectory solves, so it takes no {refused[0]}"
        )
    limits = {name: options.pop(name) for name in options.keys() & {"max_iterations", "time_limit"}}
    problem_at = alike(problem_at, float(given[0]))

    with progress_line("schedule", "{desc} [{elapsed}{postfix}]", progress) as bar:

        def law_for(s: float) -> Law:
            bar.set_postfix_str(f"solving for s = {s:.6g}")
            problem = require_problem(problem_at(s))
            request = request_of(seed, progress=False, **limits)
            law = solved_by("schedule", problem, options, request)[0]
            if law.report.outcome == "interrupted":
                raise KeyboardInterrupt
            return law

        def blended() -> Schedule:
            ordered = sorted(laws)
            return Schedule(np.array(ordered), [laws[s] for s in ordered], track, report)

        bar.set_postfix_str("following the equilibrium")
        (track, offset), report = _track(problem_at, given), Report("schedule")
        laws = {s: law_for(s) for s in given.tolist()}
        midpoints: list[Midpoint] = []
        intervals = list(zip(given[:-1].tolist(), given[1:].tolist(), strict=True))
        try:
            while intervals:
                low, high = intervals.pop(0)
                bar.set_postfix_str(f"checking s = {(s := (low + high) / 2):.6g}")
                check = _check(problem_at(s), blended().at(s), s, seed)
                own = max(laws[end].report.gap_90 or 0.0 for end in (low, high))
                if not check.fails(max(gap, _INHERITED * own)) or len(laws) >= max_values:
                    midpoints.append(check)
                else:
                    laws[s] = law_for(s)
                    intervals += [(low, s), (s, high)]
            _judge(report, laws, sorted(midpoints, key=lambda check: check.s), gap, offset)
        except KeyboardInterrupt:
            report.outcome = "interrupted"
            report.message = "stopped by Ctrl-C, before every interval was checked"
    report.time = time.perf_counter() - started
    if report.message:
        warnings.warn(f"{report.outcome}: {report.message}", SolverWarning, stacklevel=2)
    return blended()


def _track(problem_at: ProblemAt, values: Array) -> tuple[Track, float]:
    units = problem_at(float(values[0])).standard.units
    sizes = np.append(np.tile(units.scale, 3), np.tile(units.input_scale, 3))
    low, high, angles = float(values[0]), float(values[-1]), units.angles
    if not len(angles):
        return Track.of(lambda s: operating_point(problem_at(s)), low, high, sizes)
    # An angle that the user has wrapped jumps by a whole turn, which no series can follow.
    grid = np.union1d(values, np.linspace(low, high, _UNWRAPPED))
    smooth = np.unwrap([problem_at(s).equilibrium[angles] for s in grid.tolist()], axis=0)

    def unwrapped(s: float) -> Array:
        point = operating_point(problem_at(s))
        nearest = smooth[np.abs(grid - s).argmin()]
        point[angles] += 2 * np.pi * np.round((nearest - point[angles]) / (2 * np.pi))
        return point

    return Track.of(unwrapped, low, high, sizes)


def _check(problem: Problem, law: Law, s: float, seed: int) -> Midpoint:
    assessment = assess(problem, law, _CHECKED, optima=_CHECKED, seed=seed, progress=False)
    if problem.standard.trim_on_bound and not problem.large:
        stable = stability.by_simulation(problem.standard, law)[0]
    else:
        stable = Spectrum(assessment.eigenvalues, assessment.stability_doubt).stable
    return Midpoint(s, assessment._comparison, stable)


def _judge(
    report: Report, laws: dict[float, Law], midpoints: list[Midpoint], gap: float, offset: float
) -> None:
    reports = {s: law.report for s, law in sorted(laws.items())}
    report.checks = figures = [check.figures() for check in midpoints]
    every = [*map(vars, reports.values()), *figures]
    report.median_gap = float(np.max([part["median_gap"] for part in every]))
    report.worst_gap = float(np.max([part["worst_gap"] for part in every]))
    for check in midpoints:
        if check.runs.avoidable_failures.any():
            report.worst_start = check.runs.worst_state

    stable = [own.stabilising for own in reports.values()] + [check.stable for check in midpoints]
    report.stabilising = False if False in stable else None if None in stable else True
    verdict = {True: "yes, at", False: "NO, at some of", None: "not established at some of"}
    report.stability = f"{verdict[report.stabilising]} the {len(stable)} values tried"
    if not report.stabilising:
        report.remark(f"stable at the target: {report.stability}")

    verdicts = {s: (own.outcome, own.message) for s, own in reports.items()}
    verdicts |= {check.s: outcome(Evidence(check.runs, _goal(gap))) for check in midpoints}
    for s, (_, message) in verdicts.items():
        report.remark(message and f"at s = {s:.6g}, {message}")
    if offset > _OFFSET:
        report.remark(
            f"the equilibrium or the trim is not smooth in s, and is followed only to {offset:.1g} "
            "of its range"
        )
    outcomes = [name for name, _ in verdicts.values() if name != "converged"]
    outcomes += ["suboptimal" for check in midpoints if check.stable is False]
    report.outcome = min(outcomes, key=lambda name: name == "unverified", default="converged")
