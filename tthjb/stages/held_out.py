"""The check of a solve's final law on the held-out states, and the fit of its V if that is off."""

from collections.abc import Iterator

import numpy as np

from ..check.check import Check
from ..check.comparison import RESOLUTION, Comparison, Goal, improvement
from ..check.outcome import Evidence, conclude
from ..driver import INTERRUPTED, Runner, Stop
from ..law.law import Law
from ..law.network import Estimated
from ..streams import stream
from ..trajectory import valuation
from ..trajectory.options import Options
from ..trajectory.valuation import Visits


def checked_law(law: Law, check: Check, goal: Goal | None, chosen: Options, runner: Runner) -> Law:
    """The law with its report. A check that is cut short gives what it has found until then."""
    known = check.known(law)
    runs, complete = known, False
    if runner.stop != INTERRUPTED:
        with runner.stoppable(runner.request.deadline):
            runner.show("checking the law")
            for finding in _findings(law, check, goal, chosen):
                law, runs = finding
            complete = True
    report = law.report
    conclude(report, Evidence(runs, goal, runner.stop, complete, solved=True), check.problem)
    if known is not None and runs is known:
        report.checked_on = "validation"
    report.value = "fitted to runs" if isinstance(law.form, Estimated) else "steers"
    report.seed = check.seed
    runner.record(report)
    return law


def unchecked_law(law: Law, why: str, check: Check, runner: Runner) -> Law:
    stop = runner.stop or Stop("unverified", f"the law was not checked, because {why}")
    conclude(law.report, Evidence(None, None, stop), check.problem)
    runner.record(law.report)
    return law


def _findings(
    law: Law, check: Check, goal: Goal | None, chosen: Options
) -> Iterator[tuple[Law, Comparison]]:
    """The law and its comparison after each part of the check. The gaps come first."""
    if law is check.riccati and check.problem.linear_quadratic:  # which needs no simulation
        states = check.states.held_out
        costs = law.form(states)[0]
        yield law, Comparison(states, costs, costs, costs, check.states.audited)
        return

    trial = check.held_out_trial(law, screened=goal is not None)
    if improvement(trial.runs.lqr_costs, trial.runs.costs) < -RESOLUTION:
        trial = check.held_out_trial(law := check.lqr, screened=goal is not None)
    rng = stream(check.seed, "held out", "optima")
    runs = check.with_optima(trial, rng) if goal else trial.runs
    yield law, runs

    others = valuation.fits(check, law, chosen) if chosen.fit_value else ()
    law = valuation.with_good_value(law, others, Visits.of(check.flow, trial.paths))
    if goal:
        further = trial.further.cost
        law.report.further_starts = len(further)
        law.report.further_arrived = int(np.isfinite(further).sum())
        yield law, runs
        runs = check.with_costliest(trial._replace(law=law, runs=runs), rng)
    yield law, runs
