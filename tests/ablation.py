"""A benchmark that switches off one heuristic rule at a time. It is not run by pytest.

    python tests/ablation.py SUITE [RULE ...]

Each solve is kept in build/ablation/, so an interrupted run resumes. Delete that folder after a
change to the package. docs/developers/ablation.md explains the table that is printed.
"""

import itertools
import json
import os
import sys
import time
import warnings
from collections import ChainMap
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from multiprocessing import Pool
from unittest.mock import patch

import numpy as np
import sources
import systems
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import tthjb
from tthjb import models
from tthjb.check.check import Check
from tthjb.compendium.experiments.allen_cahn import PATCHES
from tthjb.compendium.plants import odes, pdes
from tthjb.galerkin.attempts import diverged
from tthjb.galerkin.thresholds import GalerkinThresholds
from tthjb.open_loop.flow import OptimiserFlow
from tthjb.open_loop.plant import IN_BULK
from tthjb.open_loop.thresholds import GuessThresholds, OptimiserThresholds
from tthjb.plants import plant_of
from tthjb.trajectory.network_training import NetworkTraining
from tthjb.trajectory.options import TrajectoryOptions, read
from tthjb.trajectory.tensor_train import TensorTrainFit
from tthjb.trajectory.thresholds import FitThresholds, NetworkThresholds, TrajectoryThresholds

KEPT = sources.ROOT / "build" / "ablation"
TIME_LIMIT = 20  # seconds, after which a small Galerkin solve counts as failed
SEEDS = 3  # the number of times that each problem is solved
NEVER = 10**9  # a count that is never reached
BASELINE = "all"  # the folder of the solves that use every rule
CONTROL = "none, with other seeds"  # shows how large a difference is mere chance


# A measure takes a seed and some changed thresholds. It returns some costs, in which a failure is
# infinite, and the number of steps that the solver took.


def galerkin(problem, seed, changes, **options):
    """The mean of V over some states, if the scheme converged."""
    options = {"scheme": "implicit", "time_limit": TIME_LIMIT} | options
    law = systems.solve(problem, seed=seed, thresholds=GalerkinThresholds(**changes), **options)
    values = law.value(problem.sample(8)) if law.report.converged else [np.inf]
    return [np.mean(values)], len(law.report.history)


def giving_up(problem, seed, changes):
    """The HJB residual of the iterate that a failing solve returns."""
    options = {"time_limit": 3 * TIME_LIMIT, "thresholds": GalerkinThresholds(**changes)}
    report = systems.solve(problem, seed=seed, **options).report
    return [report.hjb_residual], len(report.history)


def stabilised(problem, seed, changes):
    """The law's costs from some initial states."""
    options = {"time_limit": 3 * TIME_LIMIT, "thresholds": GalerkinThresholds(**changes)}
    law = systems.solve(problem, seed=seed, stabilise=True, **options)
    states = problem.sample(8)
    if hasattr(problem, "x0"):
        states[0] = problem.x0
    runs = [tthjb.simulate(problem, law, x0, 100, rtol=1e-4) for x0 in states]
    return [run.cost for run in runs], len(law.report.history)


def optima(problem, seed, changes, count=32):
    """The costs that the optimiser finds from some initial states, and its steps in time."""
    steps, step_held = itertools.count(), OptimiserFlow.step_held

    def counted(*arguments):
        next(steps)
        return step_held(*arguments)

    states = problem.standard.units.standard_state(problem.sample(count))
    usual = plant_of(problem).optimiser(states, None, seed)
    flow = replace(usual.flow, thresholds=OptimiserThresholds(**changes))
    with patch.object(OptimiserFlow, "step_held", counted):
        costs = replace(usual, model=usual.model.on(flow)).costs(states, IN_BULK)[0]
    return costs, next(steps)


def trained(problem, seed, changes, network=False):
    """The costs of one stage's law from many initial states. The stage runs to its own end."""
    standard, check = problem.standard, Check(problem.standard, seed)
    if network:
        thresholds = TrajectoryThresholds(network=NetworkThresholds(**changes))
    else:
        thresholds = TrajectoryThresholds(fit=FitThresholds(**changes))
    chosen = read(standard, seed, TrajectoryOptions(thresholds=thresholds))
    stage = NetworkTraining(check, chosen, check.lqr) if network else TensorTrainFit(check, chosen)
    state = stage.start()
    while not state.outcome:
        state = stage.step(state)
    states = standard.units.standard_state(problem.sample(256))
    return check.careful_runs(stage.law(state), states).cost, len(state.history)


def usual_states(states, rng, count, value):
    """In the place of the cheap or the costly ones."""
    return states.draw(rng, count)


def fokker_planck():
    model = models.fokker_planck(127)
    return model.reduced_problem(model.reduce(6), domain=7)


imitated = partial(trained, network=True)
patient = partial(galerkin, time_limit=6 * TIME_LIMIT)


@cache
def problems():
    """For each suite, its measures by name."""
    allen_cahn, square = models.allen_cahn, models.allen_cahn_2d
    return {
        "galerkin": {
            "Allen-Cahn 14": partial(galerkin, allen_cahn(14)),
            "Allen-Cahn 24": partial(galerkin, allen_cahn(24)),
            "bounded": partial(galerkin, allen_cahn(10, u_max=2)),
            "semi-implicit": partial(galerkin, allen_cahn(10), scheme="semi-implicit"),
            "degree 8": partial(galerkin, allen_cahn(6), n=9),
            "square": partial(galerkin, square(4)),
            "Zeldovich": partial(galerkin, pdes.zeldovich().problem),
            "Fokker-Planck": partial(galerkin, fokker_planck(), tol=1e-4, initial="lqr"),
            "flock": partial(galerkin, odes.flock(4, domain=0.5)),
            "general g": partial(galerkin, systems.manufactured(6)[0]),
            "weak input": partial(galerkin, systems.weak_input(), n=3, tol=1e-6, initial="zero"),
            "linear": partial(galerkin, systems.linear(8, 2)[0], n=3, initial="zero"),
            "one input": partial(galerkin, systems.linear(6, 1, 2)[0], n=3, initial="zero"),
            "explosive": partial(galerkin, systems.explosive(), initial="zero"),
            "Primbs": partial(galerkin, systems.primbs(), n=8, initial="zero"),
            "small tol": partial(galerkin, allen_cahn(8), tol=1e-6),
        },
        "delicate": {
            "clipped": partial(patient, allen_cahn(8, u_max=2, constraint="clip")),
            "tight bound": partial(patient, allen_cahn(10, u_max=0.5)),
            "bounded, small tol": partial(patient, allen_cahn(8, u_max=5), tol=1e-4),
            "bounded, degree 6": partial(patient, allen_cahn(6, u_max=5), n=7),
            "bounded square": partial(patient, square(3, PATCHES, u_max=5)),
            "bounded general g": partial(patient, systems.manufactured(5, u_max=0.5)[0]),
            "bounded semi-implicit": partial(
                patient, allen_cahn(8, u_max=5), scheme="semi-implicit"
            ),
            "degree 9": partial(patient, allen_cahn(4), n=10),
            "weak diffusion": partial(patient, allen_cahn(12, sigma=0.05)),
            "cheap control": partial(patient, allen_cahn(12, gamma=1e-3)),
        },
        "large": {
            "Allen-Cahn 48": partial(patient, allen_cahn(48)),
            "bounded 20": partial(patient, allen_cahn(20, u_max=10)),
            "square": partial(patient, square(7)),
        },
        "speed": {
            "Allen-Cahn 10": partial(patient, allen_cahn(10)),
            "Allen-Cahn 40": partial(patient, allen_cahn(40)),
            "square 25": partial(patient, square(5)),
            "square 49": partial(patient, square(7)),
        },
        "failing": {
            "ring": partial(giving_up, odes.ring()),
            "Burgers, elements": partial(giving_up, pdes.burgers_elements().problem),
            "Burgers, Chebyshev": partial(giving_up, pdes.burgers_chebyshev().problem),
            "Burgers": partial(giving_up, pdes.burgers(16, domain=1.5)),
            "flock": partial(giving_up, odes.flock(4)),
        },
        "stabilise": {
            "Allen-Cahn 10": partial(stabilised, allen_cahn(10)),
            "bounded": partial(stabilised, allen_cahn(8, u_max=10)),
            "Zeldovich": partial(stabilised, pdes.zeldovich().problem),
            "Lorenz": partial(stabilised, odes.chaotic_lorenz(domain=10)),
            "Burgers": partial(stabilised, pdes.burgers(8, domain=1.5)),
            "ring": partial(stabilised, odes.ring()),
            "explosive": partial(stabilised, systems.explosive()),
        },
        "optimiser": {
            "oscillator": partial(optima, odes.oscillator()),
            "Lorenz": partial(optima, odes.chaotic_lorenz()),
            "pendulum": partial(optima, odes.weak_pendulum()),
            "cart-pole": partial(optima, odes.cart_pole()),
            "aircraft": partial(optima, odes.aircraft()),
            "VTOL": partial(optima, odes.vtol()),
            "Allen-Cahn": partial(optima, allen_cahn(10, u_max=2), count=16),
            "explosive": partial(optima, systems.explosive(), count=16),
            "double well": partial(optima, systems.double_well(), count=16),
            "acrobot": partial(optima, systems.acrobot(), count=8),
            "rotary pendulum": partial(optima, odes.rotary_pendulum(), count=8),
        },
        "fit": {
            "Zeldovich": partial(trained, pdes.zeldovich().problem),
            "Allen-Cahn": partial(trained, allen_cahn(14)),
            "bounded": partial(trained, allen_cahn(10, u_max=2)),
            "rod": partial(trained, pdes.rod(domain=2).problem),
        },
        "network": {
            "Lorenz": partial(imitated, odes.chaotic_lorenz()),
            "pendulum": partial(imitated, odes.weak_pendulum()),
            "Allen-Cahn": partial(imitated, allen_cahn(14)),
        },
        "switching": {
            "FitzHugh-Nagumo": partial(imitated, pdes.fitzhugh_nagumo().problem),
            "cart-pole": partial(imitated, odes.cart_pole()),
            "tight bound": partial(imitated, allen_cahn(10, u_max=1)),
        },
    }


# A rule is switched off by new values for some thresholds of its method. A name with a dot is that
# of a function or a constant in the package, which is replaced.

_REACTIONS = {  # to a step that goes badly. One may stand in for another
    "raise μ after a worse step": {"worsening": np.inf},
    "remember where μ failed": {"floor": 0},
    "reject a jump": {"jump": np.inf},
    "let V grow": {"same_direction": np.inf},
    "tighten idle steps": {"tighten_every": NEVER},
}
_SHIFTS = _REACTIONS | {
    "these five together": dict(ChainMap(*_REACTIONS.values())),
    "keep μ above V's growth rate": {"above_growth": 0},
    "first μ from the growth rate": {"over_growth": 0},
    "first μ from the control's rate": {"over_steering": 0},
    "monomial coordinates": {"galerkin.task.MONOMIAL_LIMIT": 0},
    "limit the weight of high degrees": {"paper.space._HIGHEST_DEGREE": np.inf},
}
_ENRICHMENT = {
    "enrich with the rank": {"galerkin.steps._enriched": lambda assembly, iterate, rng: iterate},
}
_SPEED = {
    "fewer quadrature nodes": {"galerkin.task.is_at_most_quintic": lambda problem: False},
    "SVD by the Gram matrix": {"tensor.linalg._GRAM_LIMIT": 1},
    "split sparse cores": {"tensor.matrix._split": lambda core: None},
    "single precision": {"paper.system._SINGLE_FROM": NEVER},
    "assemble small operators": {"paper.policy._ASSEMBLED": 0},
}
_TRAINING = {
    "train from cheap states": {"check.states.InitialStates.cheap": usual_states},
    "train near other equilibria": {"near_rest": 0},
    "train near earlier faults": {"near_faults": 0},
    "train along suspect runs": {"suspects": 0},
    "emphasise large savings": {"emphasis": 1},
    "keep a reserve of the input": {"reserve": 1},
    "leave faint components small": {"trajectory.imitation._LEAST_SCALE": 0.03},
}
RULES = {
    "galerkin": _SHIFTS,
    "delicate": _SHIFTS,
    "large": _SHIFTS | _ENRICHMENT,
    "speed": _SPEED,
    "failing": {
        "stop when V runs away": {"galerkin.attempts.diverged": lambda task, state: False},
        "stop when ranks explode": {"galerkin.attempts.ranks_explode": lambda task, state: False},
        "limit the last attempt's rank": {"galerkin.attempts.rank_limit": lambda *given: None},
        "stop the last attempt at a jump": {
            "galerkin.attempts.diverged": lambda task, state: diverged(
                task, replace(state, rank_limit=None)
            )
        },
        "reject an unsolved step": {"unsolved": np.inf},
    },
    "stabilise": {
        "simulate only longer horizons": {"horizon_growth": 0},
        "refine the radius": {"galerkin.stabilising.REFINEMENTS": np.ones(1)},
        "distrust a poor iterate": {"galerkin.blend._DISTRUST": 0},
    },
    "optimiser": {
        "try a neighbour's control": {"exchanges": 0},
        "further attempts": {"further_horizons": ()},
        "raise the terminal cost with each tail": {"firmer": 1.15},
        "drop trajectories that stay far": {"open_loop.multistart._NEARING": np.inf},
        "terminal cost in x'Qx": {"terminal_weight": 0},
        "momentum in the line search": {
            "small_trials": ((1, 0), (0.4, 0), (0.12, 0), (0.03, 0)),
            "trials": ((1, 0), (0.4, 0)),
        },
        "longer line search for small batches": {"small_batch": 0},
        "damping under a hard bound": {"first_damping": 0},
        "leave stragglers": {"stragglers": 0},
        "merge steps": {"merge": 0},
        "cap the guesses' feedback": {"guess": GuessThresholds(gentle=np.inf)},
        "guesses without a sine": {"guess": GuessThresholds(per_plain=NEVER)},
    },
    "fit": {
        "train from cheap states": {"check.states.InitialStates.cheap": usual_states},
        "train from costly states": {"check.states.InitialStates.costly": usual_states},
        "reuse earlier samples": {"memory": 0},
        "limit the change of the control": {"trust": 1e6},
        "keep V near the cost": {"value_weight": 0},
        "go on after a failed run": {"patience_at_edge": 2},
        "try other bases than LQR's": {"trajectory.bases._PROFILES": [(1, 1)]},
        "retry a failed state nearer the origin": {"trajectory.sampling._NEAR": np.ones(1)},
    },
    "network": _TRAINING,
    "switching": _TRAINING,
}


def solved(suite, rule, name, seed):
    """The costs, the steps and the processor time of one solve. An error counts as a failure."""
    measure = problems()[suite][name]
    changes = {} if rule in (BASELINE, CONTROL) else RULES[suite][rule]
    started = time.process_time()
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        for key in filter(lambda key: "." in key, changes):
            stack.enter_context(patch(f"tthjb.{key}", changes[key]))
        try:
            costs, steps = measure(seed, {key: changes[key] for key in changes if "." not in key})
        except (ArithmeticError, ValueError):
            costs, steps = [np.inf], np.nan
    return list(costs), steps, time.process_time() - started


def timed(suite, rule, name, seed):
    """The same, with the time relative to that of a solve with all rules. It needs Linux.

    A shared machine's speed can change twofold within seconds. So the two solves run at once on
    one core, where they see the same changes.
    """
    core = {min(os.sched_getaffinity(0))}
    jobs = [(suite, rule, name, seed), (suite, BASELINE, name, seed)]
    with Pool(2, os.sched_setaffinity, (0, core)) as pool:
        (costs, steps, seconds), (*_, usual) = pool.starmap(solved, jobs, chunksize=1)
    return costs, steps, seconds / usual


def measured(suite, rule, name, seed):
    path = KEPT / suite / rule / f"{name} {seed}.json"
    if not path.exists():
        found = (timed if suite == "speed" else solved)(suite, rule, name, seed)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(found))
    return json.loads(path.read_text())


def summary(ratios):
    """The geometric mean of some problems' ratios, and the largest with the name of its problem."""
    known = {name: ratio for name, ratio in ratios.items() if np.isfinite(ratio)}
    if not known:
        return ""
    mean, worst = gmean(list(known.values())), max(known, key=known.get)
    if len(known) == 1 or known[worst] < 1.0005:
        return f"{mean:.3f}"
    return f"{mean:.3f}; {known[worst]:.3f} for {worst}"


def row(suite, rule):
    """The further failures without the rule, and its other measures over those with all rules."""
    failures, cost, tail, steps, seconds = 0, {}, {}, {}, {}
    for name in problems()[suite]:
        seeds = np.arange(SEEDS)
        usual_costs, usual_steps, usual_seconds = over_seeds(suite, BASELINE, name, seeds)
        seeds += NEVER * (rule == CONTROL)
        costs, found_steps, found_seconds = over_seeds(suite, rule, name, seeds)
        failures += np.isinf(costs).sum() - np.isinf(usual_costs).sum()
        both = np.isfinite(costs + usual_costs)
        cost[name] = np.mean(costs[both] / usual_costs[both]) if both.any() else np.nan
        tail[name] = percentile_90(costs, usual_costs) / percentile_90(usual_costs, costs)
        steps[name] = found_steps / usual_steps
        seconds[name] = found_seconds / usual_seconds
    cells = " | ".join(map(summary, (cost, tail, steps, seconds)))
    return f"| {rule} | {failures:+d} | {cells} |"


def percentile_90(costs, others):
    """The 90th percentile of these costs, each over the lowest from its state in any solve."""
    lowest = np.minimum(costs.min(axis=0), others.min(axis=0))
    with np.errstate(invalid="ignore"):
        return np.nanquantile(costs / lowest, 0.9, method="higher")


def over_seeds(suite, rule, name, seeds):
    """The costs as an array (seed, state), and the medians of the steps and the times."""
    solves = [measured(suite, rule, name, int(seed)) for seed in seeds]
    costs, steps, seconds = zip(*solves, strict=True)
    return np.array(np.broadcast_arrays(*costs)), np.median(steps), np.median(seconds)


def main(suite, *rules):
    if unknown := set(rules) - {CONTROL, *RULES[suite]}:
        sys.exit(f"{suite} has no rule {unknown.pop()!r}. Its rules are {list(RULES[suite])}")
    print("| Rule switched off | Failures | Cost | 90th percentile | Steps | Time |")
    print("|---|---|---|---|---|---|")
    with threadpool_limits(1):
        for rule in rules or (CONTROL, *RULES[suite]):
            print(row(suite, rule), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
