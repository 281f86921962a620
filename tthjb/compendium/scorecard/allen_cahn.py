"""The rows for Theorem 3.1 and Section 4.1."""

import numpy as np

from ...tensor.linalg import Array
from ..experiments import allen_cahn as experiments
from ..experiments import theorem
from ..tables import agree, power, published
from .card import (
    ALGORITHM,
    DEFAULT,
    Card,
    Pair,
    Rule,
    fitted_power,
    near,
    quoted,
    slope,
)

EVERYWHERE = "the law is simulated with B replaced by a vector of ones"
_STALLS = "with the stated B, the state comes to rest away from the origin (notebook 10)"
_FROM_100 = "the first shift is μ = 100"
_THEIR_RULES = "μ and each step's accuracy follow rules of the authors' code that the paper omits"
_ORDER = 10**0.5  # two numbers within this factor are of the same order
_SEEDS = (0, 1, 2)
ALGORITHM_POINTS = (7, 8, 9, 10)  # the sides of the 2D grids that Algorithm 3.2 has solved
_CONVERGED = 0.003  # the largest entry of a state that has reached the origin


def score(card: Card) -> None:
    for part in (_theorem, _dimension, _closed_loop, _degree, _tolerance, _constraints, _square):
        part(card)


def _theorem(card: Card) -> None:
    card.begin("Theorem 3.1")
    tolerances = np.array([1e-2, 1e-4, 1e-6, 1e-8, 1e-10])
    by_tolerance = card.sweep(theorem.ranks, "tol", tolerances, d=32)
    d = [16, 32, 64]
    ranks = card.sweep(theorem.ranks, "d", d, tol=tolerances[-1])["rank"]
    card.claim(
        "TT ranks at d = 16, 32 and 64, for the accuracy ε = 10⁻¹⁰",
        "they stop growing with d; a general matrix has d/2 + 2",
        ranks,
        f"fitted power < {theorem.LEVEL_POWER}",
        theorem.levels_off(d, ranks),
    )
    growth = round(power(-np.log(tolerances), by_tolerance["rank"] - 2), 2)
    card.claim("power of log(1/ε) in the rank", "at most 3.5", growth, "≤ 3.5", growth <= 3.5)


def _dimension(card: Card) -> None:
    card.begin("Figure 4.2", ALGORITHM)
    known = published("dimension")
    d, ranks, counts, theirs = (known[key][:-1] for key in ("d", "rank", "iterations", "cost"))
    reference = known["cost"][-1]
    both = card.both(experiments.galerkin, "d", d)
    sweeps = [
        card.sweep(experiments.galerkin, "d", d, scheme="paper", shift=100, seed=seed)
        for seed in _SEEDS
    ]
    card.compare("costs at d = 10 to 40", theirs, both["everywhere.cost"], 0.005, change=EVERYWHERE)
    card.compare("the same on the stated plant", theirs, both["stated.cost"], 0.005, cause=_STALLS)
    _reference(card, reference)
    card.compare("TT ranks at d = 10 to 40", ranks, both["rank"], 0.25)
    _iterations(card, counts, both["iterations"], np.array([s["iterations"] for s in sweeps]))
    card.trend(
        "power of d in the rank, from the median of three seeds",
        "1",
        fitted_power(d),
        near(1, absolute=0.25),
        ranks,
        np.median([s["rank"] for s in sweeps], axis=0),
        _FROM_100,
    )
    card.trend(
        "power of d in the error of the cost",
        "−2.3",
        fitted_power(d),
        near(quoted("error_power_d"), absolute=0.3),
        theirs - reference,
        both["cost_by_10"].each(lambda costs: costs - reference),
        f"{EVERYWHERE}; errors are measured from the published cost at d = 64, because ours "
        "varies between seeds by more than the smaller errors",
    )


def _reference(card: Card, theirs: float, tolerance: float = 0.01) -> None:
    seeded = card.sweep(experiments.galerkin, "seed", _SEEDS, d=64, scheme="paper", shift=100)
    ours = Pair(seeded, card.get(experiments.galerkin, d=64))["cost_by_10"]
    costs = np.atleast_1d(card.get(experiments.shifts, d=64, shift=100)["costs"])
    late, cause = costs[len(costs) // 2 :], ""
    if late.min() < theirs < late.max():
        cause = (
            "the iteration has not settled when a doubling of μ ends it; over the second half of "
            f"one run, the cost wanders between {late.min():.3f} and {late.max():.3f} (notebook 2)"
        )
    change = f"{EVERYWHERE}; the cost ends at t = 10; {_FROM_100}"
    what = "reference cost at d = 64, for three seeds"
    card.compare(what, theirs, ours, tolerance, change=change, cause=cause)


def _iterations(card: Card, theirs: Array, from_50: Pair, from_100: Array) -> None:
    """`from_100` has a row for each seed. The last grid, d = 40, is judged apart."""
    tolerance = 0.1
    coarse = np.median(from_100[:, :-1], axis=0)
    finest = from_100[:, -1]
    cause = ""
    if agree(coarse, theirs[:-1], tolerance):
        cause = "the published counts are those from μ = 100 (notebook 2)"
    card.compare(
        "iterations from the stated μ = 50",
        theirs,
        from_50,
        tolerance,
        change=_THEIR_RULES,
        cause=cause,
    )
    what = "iterations from μ = 100 at d = 10 to 30, as the median of three seeds"
    change = f"{_FROM_100}; {_THEIR_RULES}"
    card.compare(what, theirs[:-1], coarse, tolerance, change=change)
    cause = ""
    if (spread := finest.max() / finest.min() - 1) > tolerance:
        cause = (
            f"the seed decides when μ is doubled, and our counts differ by {spread:.0%} "
            "between seeds (notebook 2)"
        )
    what = "iterations from μ = 100 at d = 40, for three seeds"
    card.compare(what, theirs[-1], finest, tolerance, change=change, cause=cause)


def _closed_loop(card: Card) -> None:
    card.begin("Figure 4.3", ALGORITHM)
    hjb = card.both(experiments.galerkin, "d", [40])
    coarse = card.get(experiments.interpolated, d=40, coarse=14, scheme="paper")
    linear, free = (card.get(experiments.baseline, d=40, control=c) for c in ("lqr", "none"))
    card.compare(
        "cost of the HJB law",
        quoted("cost_hjb_40"),
        hjb["everywhere.cost"],
        0.005,
        change=EVERYWHERE,
    )
    summed = experiments.trapezoid_cost(coarse["everywhere.t"], coarse["everywhere.running_cost"])
    card.compare(
        "cost of the law for d = 14, applied to the finer grid",
        quoted("cost_hjb_14_on_40"),
        coarse["everywhere.cost"],
        0.005,
        change=EVERYWHERE,
        cause=f"not established; probably a trapezoid sum with step 0.1, which gives {summed:.3f} "
        "(notebook 3)",
    )
    for plant, where, change, cause in (
        ("stated", "on the stated plant", "", _STALLS),
        ("everywhere", "with u at every node", EVERYWHERE, ""),
    ):
        costs = hjb[f"{plant}.cost"].each(lambda c, plant=plant: [*c, linear[f"{plant}.cost"]])
        holds = costs.paper[0] < costs.paper[1] / 2
        card.claim(
            f"costs of the HJB law and of LQR, {where}",
            "HJB costs far less",
            costs,
            "less than half",
            holds,
            change,
            cause,
        )
    card.begin("Figure 4.3")
    card.compare("LQR cost", quoted("cost_lqr_40"), linear["stated.cost"], 0.005)
    card.compare("final state without control", 1, free["stated.final"], 0.001)


def _degree(card: Card) -> None:
    card.begin("Figure 4.4", ALGORITHM)
    known = published("degree")
    n, ranks, counts, costs = (known[key][:-1] for key in ("n", "rank", "iterations", "cost"))
    both = card.both(experiments.galerkin, "n", n, d=14)
    finest = Pair(
        card.sweep(experiments.galerkin, "seed", _SEEDS, d=14, n=8, scheme="paper"),
        card.get(experiments.galerkin, d=14, n=8),
    )
    change = f"{EVERYWHERE}; the cost ends at t = 10, because n = 3 does not stabilise"
    card.compare("costs at n = 3 to 7", costs, both["cost_by_10"], 0.005, change=change)
    card.compare(
        "reference cost at n = 8, for three seeds",
        known["cost"][-1],
        finest["cost_by_10"],
        0.005,
        change=EVERYWHERE,
    )
    card.compare("TT ranks at n = 3 to 7", ranks, both["rank"], 0.25)
    card.compare("iterations at n = 3 to 7", counts, both["iterations"], 0.1, change=_THEIR_RULES)
    card.compare(
        "slope of the rank against n",
        slope(n, ranks),
        both["rank"].each(lambda r: slope(n, r)),
        0.25,
    )
    decay = fitted_power(n)
    errors = Pair(
        both.paper["cost_by_10"] - finest.paper["cost_by_10"].mean(),
        both.default["cost_by_10"] - finest.default["cost_by_10"],
    )
    card.compare(
        "power of n in the error of the cost",
        decay(costs - known["cost"][-1]),
        errors.each(decay),
        0.1,
        change=change,
    )


def _tolerance(card: Card) -> None:
    card.begin("Figure 4.5", ALGORITHM)
    known = published("tolerance")
    both = card.both(experiments.galerkin, "tol", known["tol"], d=14)
    decades = -np.log10(known["tol"])
    card.compare(
        "costs at δ = 10⁻² to 10⁻⁴",
        known["cost"],
        both["everywhere.cost"],
        0.005,
        change=EVERYWHERE,
    )
    for key, name, tolerance, change in (
        ("rank", "TT ranks", 0.25, ""),
        ("iterations", "iterations", 0.1, _THEIR_RULES),
    ):
        card.compare(f"{name} at those δ", known[key], both[key], tolerance, change=change)
        rise = both[key].each(lambda values: slope(decades, values))
        what = f"growth of the {name} for each decade of δ"
        card.compare(what, slope(decades, known[key]), rise, 0.25, change=change)
    card.trend(
        "error of the cost divided by δ, at δ = 10⁻² and 3·10⁻⁴",
        "the error is first above δ, and then of its order",
        lambda costs: (np.abs(costs - costs[-1]) / known["tol"])[[0, -2]].round(2),
        Rule("above √10, then below", lambda ratios: ratios[0] > _ORDER > ratios[1]),
        known["cost"],
        both["everywhere.cost"],
        EVERYWHERE,
    )


def _constraints(card: Card) -> None:
    card.begin("Figure 4.6", ALGORITHM)
    known = published("constraints")
    ranks = card.sweep(experiments.pivoted_rank, "u_max", known["u_max"], d=20)["rank"]
    change = "ranks are counted as the authors' solver counts them (notebook 6)"
    card.compare(
        "TT ranks of u at u_max = 50 to 1", known["control_rank"], ranks, 0.25, change=change
    )
    both = card.both(experiments.galerkin, "u_max", known["u_max"], d=20)
    card.trend(
        "smallest rise in the rank of u from one u_max to the next",
        "the rank rises as the constraint tightens",
        lambda ranks: np.diff(ranks).min(),
        Rule("≥ 0", lambda rise: rise >= 0),
        known["control_rank"],
        both["control_rank"],
    )
    converges(
        card,
        "final state of the constrained laws, the largest over all u_max",
        both["everywhere.final"].each(np.max),
        EVERYWHERE,
    )
    asked = card.both(experiments.saturation, "u_max", known["u_max"], d=20)
    values = asked["value"].each(lambda value: value.round(2))
    card.claim(
        "V(x₀) at u_max = 50 to 1",
        "V itself adjusts to the constraint",
        values,
        "rising, and u = u_max tanh(w/u_max)",
        experiments.adjusts(asked.paper["value"]) and (asked.paper["departure"] < 1e-9).all(),
    )


def _square(card: Card) -> None:
    card.begin("Figure 4.7", ALGORITHM)
    known = published("two_dimensions")
    points, ranks = np.sqrt(known["d"]).round(), known["rank"]
    ran = np.isin(points, ALGORITHM_POINTS)

    def ranks_at(rows: Array) -> str:
        return "TT ranks at d = " + ", ".join(f"{d:g}" for d in known["d"][rows])

    both = card.both(experiments.galerkin_2d, "points", points[ran])
    card.compare(ranks_at(ran), ranks[ran], both["rank"], 0.25)
    rise = both["rank"].each(lambda values: slope(points[ran], values))
    card.compare("slope of those ranks against √d", slope(points[ran], ranks[ran]), rise, 0.25)
    card.begin("Figure 4.7", DEFAULT)
    others = card.sweep(experiments.galerkin_2d, "points", points[~ran])
    change = "this comes from the default scheme, and not from Algorithm 3.2"
    card.compare(ranks_at(~ran), ranks[~ran], others["rank"], 0.25, change=change)

    cause = "one input cannot reach a double unstable eigenvalue (notebook 7)"
    card.begin("Figure 4.7", ALGORITHM)
    law = both.each(lambda values: values[-1])
    what = f"final state at d = {known['d'][ran][-1]:g}, on the stated plant"
    converges(card, what, law["stated.final"], cause=cause)
    converges(card, "the same with u at every node", law["everywhere.final"], EVERYWHERE)

    card.begin("Figure 4.8", DEFAULT)
    linear = card.get(experiments.lqr_2d, points=11)
    for plant, where, alike, why in (
        ("stated", "on the stated plant", np.greater, f"neither stabilises, because {cause}"),
        ("everywhere", "with u at every node", np.less, "both stabilise x₀ (notebook 7)"),
    ):
        final = np.array([result[f"{plant}.final"] for result in (others[-1], linear)])
        card.claim(
            f"final states under the HJB law and LQR at d = 121, {where}",
            "HJB stabilises, and LQR fails",
            final,
            f"below {_CONVERGED} for HJB, and above it for LQR",
            final[0] < _CONVERGED < final[1],
            cause=f"the two laws behave alike: {why}" if alike(final, _CONVERGED).all() else "",
        )


def converges(
    card: Card, what: str, final: Pair | float, change: str = "", cause: str = ""
) -> None:
    holds = (final.paper if isinstance(final, Pair) else final) < _CONVERGED
    card.claim(what, "tends to 0", final, f"< {_CONVERGED}", holds, change, cause)
