"""The verdict on a law's stability at the equilibrium."""

from dataclasses import replace

import numpy as np

from . import resources
from .arguments import checks
from .law.law import Law
from .law.report import Report
from .paper.equation import Batched
from .simulation.control import Control
from .simulation.endings import SETTLING
from .simulation.integrator import integrate
from .simulation.plant import Solved
from .simulation.times import Times
from .standard import riccati
from .standard.problem import NotSmooth, Standard
from .standard.regulator import Regulator
from .standard.spectrum import Spectrum
from .tensor.linalg import Array

# A law that rests this far from the equilibrium, in half-widths of the box, is not stabilising.
_OFF_CENTRE = 1e-4
_NEAR = 0.01  # runs that judge stability start at this distance, in half-widths of the box
_DIRECTIONS = 4  # they start both ways along this many axes, and as many random directions
_GONE = 10  # a run that ends this many times further out than it began shows instability
_UNSEEN = 1e-7  # a mode counts as unobserved if the cost sees less than this fraction of it
_PAID = 1e-4  # V pays for such a mode if it exceeds this along it, in standard units
_RTOL = 1e-6  # the integrator's tolerance in those runs


def judge(solved: Solved, spectrum: Spectrum | None = None) -> str:
    """Fill in the report's verdict on stability, and say what is wrong if anything is.

    A linear law gives the `spectrum` of its closed loop on the model.
    """
    law, problem, offset = solved.law, solved.model, ""
    if problem.trim_on_bound:
        return _judge_by_simulation(solved)
    if spectrum is None:
        closed, spectrum = problem.linearised_loop(
            lambda x: law.penalty.control(law.steering.local_unconstrained(x, law.actuator))
        )
        spectrum = spectrum._replace(doubt=problem.flaw or spectrum.doubt)
        # An unstable loop does not rest near the equilibrium at all.
        offset = _offset(problem, law, closed) if spectrum.stable else ""
    whole = spectrum if solved.spectrum is None or spectrum.stable is False else solved.spectrum
    record(law.report, whole)
    if offset:
        law.report.stabilising, law.report.stability = False, f"NO: {offset}"
    if law.report.stabilising is None:
        return f"whether the law stabilises {problem.target} is {whole}. Check it by simulation"
    if law.report.stabilising:
        return ""
    growth = f"closed loop has an eigenvalue with real part {whole.abscissa:+.3g}"
    if whole.stable is False and whole is not spectrum:
        why = f"a mode that the reduced model dropped is unstable: the full {growth}"
    else:
        why = f"{offset or f'the {growth}'}. {_remedy(problem)}"
    return f"the law does not stabilise {problem.target}: {why}"


def _judge_by_simulation(solved: Solved) -> str:
    law, problem, report = solved.law, solved.model, solved.law.report
    units = problem.units
    try:
        stable, evidence = by_simulation(
            problem, lambda x: units.user_input(law.standard_control(units.standard_state(x)))
        )
    except resources.OutOfTime:
        stable, evidence = None, "the trim lies on a bound, and time_limit left no time for runs"
    if stable and solved.spectrum is not None:
        stable, evidence = None, f"{evidence}, but only on the reduced model"
    verdict = {True: "yes, by simulation", False: "NO", None: "not established"}[stable]
    report.abscissa, report.stabilising = np.nan, stable
    report.stability = f"{verdict}: {evidence}"
    if stable is None:
        return f"whether the law stabilises {problem.target} is not established: {evidence}"
    return "" if stable else f"the law does not stabilise {problem.target}: {evidence}"


def by_simulation(problem: Standard, feedback: Batched) -> tuple[bool | None, str]:
    """Whether a feedback in the user's units is stabilising, or None; and the evidence.

    With the trim on a bound the closed loop has a kink there, so eigenvalues show nothing.
    """
    d, units = problem.dim, problem.units
    directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, d))
    directions = np.vstack(
        [np.eye(d)[:_DIRECTIONS], directions / np.abs(directions).max(axis=1)[:, None]]
    )
    initial_states = problem.make_feasible(_NEAR * np.vstack([directions, -directions]))
    try:
        length = SETTLING * Regulator.settling(problem, initial_states).settling_time
    except ValueError:  # there is no LQR to give the time scale
        length = SETTLING
    control = Control(lambda x, t: feedback(x))
    unlimited = replace(problem, region=None, discount=0)
    kink = "the trim lies on a bound, and"
    for x0 in units.user_state(initial_states):
        run = integrate(unlimited, control, x0, Times(length * units.time, open_ended=True), _RTOL)
        if not run.stabilised:
            decided = run.outcome != "unsettled" or run.distance > _GONE * _NEAR
            evidence = f"{kink} the run from x = {checks.show(x0)} ends as {run.outcome!r}"
            return False if decided else None, evidence
    return True, f"{kink} {len(initial_states)} runs from near {problem.target} all return"


def unobserved(problem: Standard, law: Law) -> str:
    """A warning, if V pays for stabilising a mode that costs nothing when it is left to grow.

    Without a discount or noise there is none, as a run must then reach the equilibrium.
    """
    if problem.horizon or (problem.comes_to_rest and not problem.discount) or problem.flaw:
        return ""
    (a, _, q), eye = problem.linearise(), np.eye(problem.dim)
    if np.linalg.eigvalsh(q)[0] > _UNSEEN * np.linalg.norm(q):
        return ""
    size = np.linalg.norm(a, 1) or 1.0
    for z, distance in riccati.hautus((a.T - problem.discount / 2 * eye) / size, q):
        if distance > _UNSEEN:
            continue
        z = z * float(size) + problem.discount / 2
        mode = np.linalg.svd(np.vstack([(a - z * eye) / size, q]))[2][-1]
        mode = (mode / mode[np.abs(mode).argmax()]).real
        x = problem.make_feasible(np.array([mode, -mode, 0 * mode]) / 2)
        costs, values = (f[:2].mean() - f[2] for f in (problem.state_cost(x), law.form(x)[0]))
        if abs(costs) <= _UNSEEN and values > _PAID:
            return (
                "state_cost does not depend on the unstable mode whose eigenvalue has the real "
                f"part {z.real / problem.units.time:+.3g}. So V is the least cost of stabilising, "
                "and a control that lets this mode grow costs less"
            )
    return ""


def record(report: Report, spectrum: Spectrum) -> None:
    report.abscissa, report.stabilising = spectrum.abscissa, spectrum.stable
    report.stability = str(spectrum)


def _offset(problem: Standard, law: Law, closed: Array) -> str:
    """Where the loop rests, if not at the equilibrium."""
    push = law.standard_control(np.zeros((1, problem.dim)))[0]
    rest = problem.rest_offset(closed, push)
    if rest <= _OFF_CENTRE:
        return ""
    return (
        f"u(0) = {checks.show(problem.units.mixing @ push)} away from the trim, so the closed loop "
        f"rests about {rest:.2g} half-widths of the box from the equilibrium"
    )


def _remedy(problem: Standard) -> str:
    try:
        riccati.require_stabilisable(*problem.linearise(), problem.units.time)
    except riccati.NotStabilisable as error:
        return f"No law can: {error}"
    except NotSmooth as error:
        return f"Note that {error}"
    remedy = 'stabilise=True or method="auto", which keep the LQR gain at the equilibrium'
    if problem.discount:
        return f"A discount can make that optimal; lower it. Otherwise use {remedy}"
    return f"Use {remedy}"
