"""The two kinds of `Plant` that go by way of a reduced model."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ... import resources
from ...arguments import limits
from ...display import progress_line
from ...law.law import Law
from ...open_loop.gaps import outdone
from ...open_loop.plant import Optima, SearchedPlant, require_stationary
from ...paper.assembly import SolverWarning
from ...problem.problem import Problem
from ...simulation.control import Feedback, controller
from ...simulation.endings import SETTLING
from ...simulation.plant import Design, Solved
from ...simulation.run import Run
from ...simulation.times import Times
from ...standard import differences
from ...standard.sparse import SparsePlant
from ...standard.spectrum import Spectrum
from ...tensor.linalg import Array
from .agreement import Agreement
from .integrator import integrate_sparse
from .model import Model
from .oscillations import Frequencies, fast_eigenvalues, fast_frequencies
from .recognition import as_sparse
from .reducer import Reducer, rough_law
from .spectrum import Irreducible, closed_loop

_LINEAR_RANGE = 1e-3  # LQR's model is checked from initial states that are scaled by this
_CHECKED = 4  # the number of initial states from which the model is compared with the full plant
_LISTED = 2**22  # the most numbers in a report's list of states that were not stabilised
_BASIS_STEP = 1e-6  # the finite-difference step for a feedback's gain, in half-widths of the box


class Reducible(SearchedPlant):
    """It is run whole. Laws come from a reduced model if it has one, and optima if they must."""

    reducible = True

    def __init__(self, stated: Problem) -> None:
        super().__init__(stated.standard)
        self.stated = stated
        self.fits_whole = not stated.large and stated.dim <= limits.SOLVER_DIMENSION
        self._checked: tuple[Model, Array] | None = None

    @cached_property
    def sparse(self) -> SparsePlant:
        if self.stated.matrices is None:
            return as_sparse(self.stated, self.problem.units)
        return self.stated._sparse_plant()

    @cached_property
    def frequencies(self) -> Frequencies:
        return fast_frequencies(self.sparse)

    @cached_property
    def reducer(self) -> Reducer:
        """Its first model serves `lqr`, `open_loop` and `assess`. Each enlarges only a copy."""
        return Reducer(self.stated, self.sparse, 0)

    def fitted(self, design: Design, seed: int, progress: bool, prefer_whole: bool) -> Solved:
        if not (self.fits_whole and prefer_whole):
            try:
                return self._fitted_to_model(design, seed, progress)
            except Irreducible:
                if not self.fits_whole:
                    raise
        return super().fitted(design, seed, progress, prefer_whole)

    def _fitted_to_model(self, design: Design, seed: int, progress: bool) -> Solved:
        """The model is first tried with a law that costs little."""
        reducer = Reducer(self.stated, self.sparse, seed)
        style = "{desc} [{elapsed}{postfix}, {n} time steps]"
        with progress_line("reduction", style, progress) as reducer.bar:
            with suppress(resources.OutOfTime):  # the solve then returns its first law, unchecked
                reducer.required(rough_law, reducer.held_out)
            law, check = reducer.verified(lambda m: design(m.problem, m.lift), reducer.held_out)
            return self._lifted(reducer, law, check)

    def _lifted(self, reducer: Reducer, law: Law, check: Agreement | None) -> Solved:
        """The law of the full plant, with what that plant showed in its report."""
        model, report = reducer.model, law.report
        if check is None:
            spectrum = Spectrum(np.array([np.nan]), "the full plant was not tried")
            report.remark(f"its reduced model of order {model.order} was not checked")
        else:
            reducer.stage("eigenvalues of the full closed loop")
            spectrum = closed_loop(self.sparse, law.local_gain() @ model.project, self.frequencies)
        self.sparse.release()
        report.reduced_order = model.order
        report.reduction_error = np.nan if check is None else check.error
        report.interpolation_points = model.points
        if report.lost_states is not None:
            listed = report.lost_states[: max(1, _LISTED // self.problem.dim)]
            report.lost_states = model.units.equilibrium + listed @ model.lift
        if report.worst_start is not None:
            report.worst_start = model.units.equilibrium + report.worst_start @ model.lift
        if check is not None and not check.passed:
            report.outcome = "unverified" if report.converged else report.outcome
            report.remark(f"the reduced model of order {model.order} failed its check: {check}")
        return Solved(model.lifted(law), model.problem, spectrum)

    def _model_for(self, initial_states: Array, guess: Feedback) -> tuple[Model, Feedback]:
        """A model that is accurate from the first few states, and `guess` as a law for it."""
        control = controller(self.problem, guess)
        y = initial_states[:_CHECKED] - self.problem.units.equilibrium
        if self._checked is None or not np.array_equal(self._checked[1], y):
            reducer = self.reducer.copy()
            reducer.required(rough_law, lambda: y)
            self.sparse.release()
            self._checked = reducer.model, y
        model = self._checked[0]
        return model, model.lowered(control, guess)

    def optimum(self, x0: Array, guess: Feedback, seed: int) -> Run:
        if self.fits_whole:
            return super().optimum(x0, guess, seed)
        model, law = self._model_for(x0[None], guess)
        run = model.lifted_run(SearchedPlant(model.problem).optimum(model.reduce(x0), law, seed))
        if guess is None:
            return run
        until = max(3 * run.t[-1], SETTLING / self.sparse.rate)
        own = self.run(guess, x0, Times(until))
        searched = run.searched and not outdone(run.cost, own.cost)
        return replace(min(run, own, key=lambda run: run.cost), searched=searched)

    def optimal_costs(self, initial_states: Array, guess: Feedback, seed: int) -> Optima:
        if self.fits_whole:
            return super().optimal_costs(initial_states, guess, seed)
        model, law = self._model_for(initial_states, guess)
        optima = SearchedPlant(model.problem).optimal_costs(model.reduce(initial_states), law, seed)
        return optima._replace(reduced_order=model.order)


class Large(Reducible):
    """It is run with sparse factorisations, and every law and optimum is a reduced model's."""

    threads = None
    rtol = rough_rtol = 3e-4  # the scheme has order 3, and its error estimate order 2

    def run(self, law: Feedback, x0: Array, times: Times, rtol: float | None = None) -> Run:
        control = controller(self.problem, law, times.period is not None)
        require_stationary(control, "a large sparse plant")
        with np.errstate(all="ignore"):
            run = integrate_sparse(self.problem, self.sparse, control, x0, times, rtol or self.rtol)
        return self._with_fast_modes(run, law) if run.stabilised else run

    def _with_fast_modes(self, run: Run, law: Feedback) -> Run:
        """Implicit steps damp a fast oscillation, even one that should grow."""
        if not len(self.frequencies.values) and self.frequencies.complete:
            return run
        values, doubt = fast_eigenvalues(self.sparse, self._gain(law), self.frequencies)
        if (growing := values[values.real >= 0]).size:
            doubt = f"the one with the eigenvalue {growing[0]:.4g} does not decay"
            run = replace(run, outcome="unsettled")
        if doubt:
            message = f"the run's time steps damp fast oscillations, and {doubt}"
            warnings.warn(message, SolverWarning, stacklevel=4)
        return run

    def spectrum(self, law: Feedback) -> Spectrum:
        """The rightmost few eigenvalues."""
        return closed_loop(self.sparse, self._gain(law), self.frequencies)

    def _gain(self, law: Feedback) -> Array:
        units, control = self.problem.units, controller(self.problem, law)
        if law is None:
            return np.zeros((self.problem.inputs, self.problem.dim))
        if isinstance(law, Law) and law.units.projection is not None:
            return law.local_gain() @ law.units.projection
        model = self.reducer.model  # any other feedback is differenced along its basis
        step = _BASIS_STEP * units.scale.min() / np.abs(model.lift).max()
        slopes = differences.at_origin(
            lambda z: control(units.equilibrium + z @ model.lift), model.order, step
        )
        return slopes @ model.project

    def regulated(self, design: Design) -> Solved:
        reducer = self.reducer.copy()
        law, check = reducer.required(
            lambda m: design(m.problem, m.lift), lambda: _LINEAR_RANGE * reducer.held_out()
        )
        return self._lifted(reducer, law, check)
