"""The two ways to get a law without solving: `lqr` and `load`."""

import time
import warnings
from dataclasses import replace

import numpy as np

from . import stability
from .arguments import labels
from .arguments.callbacks import box_sample
from .arguments.checks import show
from .law.law import Law, lqr_law
from .law.schedule import Schedule
from .paper.assembly import SolverWarning
from .plants import plant_of
from .problem.problem import Problem, require_problem
from .problem.refusals import require
from .standard.actuator import Actuator
from .standard.problem import Standard
from .standard.regulator import Regulator
from .standard.spectrum import Spectrum
from .storage import controller
from .storage.archive import PathLike
from .tensor.linalg import Array


def lqr(problem: Problem) -> Law:
    """Compute the linear-quadratic regulator (LQR) of the problem's linearisation.

    The law is `u = u_eq - R⁻¹B'P(x - x_eq)`, where P solves the algebraic Riccati equation at the
    equilibrium. Input constraints saturate it in the way that the problem's `constraint` names. A
    discount rate ρ shifts the matrix A by -ρ/2. For a large sparse problem, P belongs to a reduced
    model. Noise, a horizon, a terminal cost and state constraints are ignored, with a warning.

    Raises:
        ValueError: If the linearisation is not stabilisable, or does not exist. The message names
            the eigenvalue that no input reaches, or the function that has a kink.
    """
    started = time.perf_counter()
    require_problem(problem)
    problem, ignored = _at_rest(problem)
    require("lqr", problem)
    spectra: list[Spectrum] = []

    def design(model: Standard, lift: Array | None) -> Law:
        regulator = Regulator.of(model)
        spectra.append(Spectrum.of(regulator.spectrum / model.units.time))
        return lqr_law(regulator)

    solved = plant_of(problem).regulated(design)
    solved.law.report.remark(ignored)
    solved.law.report.remark(stability.unobserved(solved.model, solved.law))
    problem._label(solved.law)
    for message in filter(None, [solved.law.report.message, stability.judge(solved, spectra[-1])]):
        warnings.warn(message, SolverWarning, stacklevel=2)
    solved.law.report.time = time.perf_counter() - started
    return solved.law


def _at_rest(problem: Problem) -> tuple[Problem, str]:
    """The problem without what LQR ignores, and a sentence that says so."""
    beyond: dict[str, object] = {
        "state constraints": problem.standard.region,
        "noise": problem.noise,
    }
    beyond |= {"horizon": problem.horizon, "terminal_cost": problem.terminal_cost}
    parts = [name for name, part in beyond.items() if part is not None]
    ignored = f"lqr ignores the problem's {' and '.join(parts)}" if parts else ""
    if problem.standard.comes_to_rest:
        return problem, ignored
    try:
        return problem.replace(noise=None, horizon=None), ignored
    except ValueError as error:
        raise ValueError(
            f"{ignored}, so it needs a target at which all rests, but {error}"
        ) from None


def load(path: PathLike, problem: Problem | None = None) -> Law | Schedule:
    """Read a law or a schedule from the file that its `save` method wrote.

    Args:
        path: The file.
        problem: The problem that the law was made for. It is needed only if the actuator g is
            neither constant nor affine in x, since the file then holds only samples of g.
            Without it, such a law gives values and gradients, but no controls. If it is given, its
            g must be the law's.
    """
    law = controller.read(path)
    if problem is None:
        return law
    given, stored = (problem.dim, problem.inputs), (law.dim, law.inputs)
    if given != stored:
        raise ValueError(f"problem has (states, inputs) = {given}, but {path} has {stored}")
    labels.joined_labels(law._labels, problem._labels)
    if type(law) is not Law:  # a schedule belongs to many problems, and holds the g of each
        return law
    actuator = _checked_actuator(law, problem, path)
    return Law(law.form, actuator, law.penalty.constraint, law.units, law.report)


def _checked_actuator(law: Law, problem: Problem, path: PathLike) -> Actuator:
    """The law's g, if the problem's agrees with it. A general one is the problem's own."""
    units, stored, d = law.units, law.actuator, len(law.units.scale)

    def g(z: Array) -> Array:
        if units.projection is None:
            return units.standard_actuator(problem.actuator_at(units.user_state(z)))
        return units.standard_actuator(
            units.projection @ problem.actuator_at(units.equilibrium[None])
        )

    z, values = np.zeros((1, d)), stored.offset[None]
    if stored.samples is not None:
        z, values = np.vstack([z, stored.samples[0]]), np.concatenate([values, stored.samples[1]])
    elif stored.slope is not None and units.projection is None:
        z = np.vstack([z, problem.standard.make_feasible(box_sample(d))])
        values = stored(z)
    given = replace(stored, function=g)
    with np.errstate(all="ignore"):
        differing = z[~given.agrees(z, values)]
    if len(differing):
        where = show(units.user_state(differing[0])) if differing[0].any() else "x_eq"
        raise ValueError(
            f"problem has another actuator than the law in {path} was made for: they differ at "
            f"x = {where}"
        )
    if stored.function is None:
        return stored
    if stored.samples is None:
        warnings.warn(
            f"{path} is from an earlier release, and holds g at the equilibrium only. So it could "
            "not be checked that problem has the actuator that the law was made for",
            SolverWarning,
            stacklevel=3,
        )
    return given
