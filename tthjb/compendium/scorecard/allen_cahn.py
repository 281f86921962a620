"""The rows for Theorem 3.1 and Section 4.1."""

import numpy as np

from ...tensor.linalg import Array
from ..experiments import allen_cahn as experiments
from ..experiments import theorem
from ..tables import agree, power, published
from .card import ALGORITHM, DEFAULT, Card, Pair, slope

_EVERYWHERE = "the simulation adds u at every node"
_STALLS = "with the stated B the law comes to rest away from the origin (notebook 10)"
_SEEDS = (0, 1, 2)
ALGORITHM_POINTS = (7, 8, 9)  # the sides of the 2D grids that Algorithm 3.2 is given
_ARRIVED = 0.003  # the largest entry of a state that has reached the origin


def score(card: Card) -> None:
    for part in (_theorem, _dimension, _closed_loop, _degree, _tolerance, _constraints, _square):
        part(card)


def _theorem(card: Card) -> None:
    card.begin("Theorem 3.1")
    tolerances = np.array([1e-2, 1e-4, 1e-6, 1e-8, 1e-10])
    found = card.sweep(theorem.ranks, "tol", tolerances, d=32)
    d = [16, 32, 64]
    ranks = card.sweep(theorem.ranks, "d", d, tol=tolerances[-1])["rank"]
    card.claim(
        "ranks at d = 16, 32, 64 for ε = 10⁻¹⁰",
        "level off; d/2 + 2 without the theorem",
        ranks,
        f"fitted power < {theorem.LEVEL_POWER}",
        theorem.levels_off(d, ranks),
    )
    growth = round(power(-np.log(tolerances), found["rank"] - 2), 2)
    card.claim("power of log(1/ε) in the rank", "at most 3.5", growth, "≤ 3.5", growth <= 3.5)


def _dimension(card: Card) -> None:
    card.begin("Figure 4.2", ALGORITHM)
    known = published("dimension")
    d, ranks, counts, theirs = (known[key][:-1] for key in ("d", "rank", "iterations", "cost"))
    both = card.both(experiments.galerkin, "d", d)
    slower = card.sweep(experiments.galerkin, "d", d, scheme="paper", shift=100)
    seeded = card.sweep(experiments.galerkin, "seed", _SEEDS, d=64, scheme="paper", shift=100)
    finest = Pair(seeded, card.get(experiments.galerkin, d=64))["cost_by_10"]
    card.compare(
        "costs at d = 10 to 40", theirs, both["everywhere.cost"], 0.005, change=_EVERYWHERE
    )
    card.compare("the same on the stated plant", theirs, both["stated.cost"], 0.005, cause=_STALLS)
    change = f"{_EVERYWHERE} and ends at t = 10, and μ starts at 100"
    card.compare(
        "the reference cost at d = 64, for three seeds",
        known["cost"][-1],
        finest,
        0.01,
        change=change,
    )
    card.compare("ranks at d = 10 to 40", ranks, both["rank"], 0.25)
    explained = agree(slower["iterations"], counts, 0.1)
    cause = "the published counts are those from μ = 100 (notebook 2)" * explained
    card.compare("iterations from the stated μ = 50", counts, both["iterations"], 0.1, cause=cause)
    card.compare(
        "iterations from μ = 100", counts, slower["iterations"], 0.1, change="μ starts at 100"
    )
    growth = both["rank"].each(lambda r: round(power(d, r), 2))
    card.compare("rank about linear in d: fitted power", 1, growth, absolute=0.25)
    growth = both.each(lambda results: round(power(d, results.seconds_alone()), 2))
    card.compare(
        "time ∼ d⁴: fitted power", _quoted("time_power_d"), growth, absolute=0.5, timed=True
    )
    decay = both["cost_by_10"].each(lambda c: round(power(d, np.abs(c - finest.paper.mean())), 2))
    card.compare(
        "error ∼ d^−2.3: fitted power",
        _quoted("error_power_d"),
        decay,
        absolute=0.3,
        change=_EVERYWHERE,
    )


def _closed_loop(card: Card) -> None:
    card.begin("Figure 4.3", ALGORITHM)
    hjb = card.both(experiments.galerkin, "d", [40])
    coarse = card.get(experiments.interpolated, d=40, coarse=14, scheme="paper")
    linear, free = (card.get(experiments.baseline, d=40, control=c) for c in ("lqr", "none"))
    card.compare(
        "HJB cost", _quoted("cost_hjb_40"), hjb["everywhere.cost"], 0.005, change=_EVERYWHERE
    )
    card.compare(
        "cost of the d = 14 law, interpolated",
        _quoted("cost_hjb_14_on_40"),
        coarse["everywhere.cost"],
        0.005,
        change=_EVERYWHERE,
    )
    for plant, where, change, cause in (
        ("stated", "on the stated plant", "", _STALLS),
        ("everywhere", "both with u at every node", _EVERYWHERE, ""),
    ):
        costs = hjb[f"{plant}.cost"].each(lambda c, plant=plant: [*c, linear[f"{plant}.cost"]])
        holds = costs.paper[0] < costs.paper[1] / 2
        card.claim(
            f"HJB against LQR, {where}",
            "HJB costs far less",
            costs,
            "under half",
            holds,
            change,
            cause,
        )
    odd = card.get(experiments.odd_start, d=14)["odd.final"]
    cause = "u at every node misses an odd unstable mode; the published x₀ is even (notebook 10)"
    what = "HJB stabilises that plant from x₀ + 10⁻³ξ: final max of the state"
    _arrives(card, what, odd, _EVERYWHERE, cause)
    card.begin("Figure 4.3")
    card.compare("LQR cost", _quoted("cost_lqr_40"), linear["stated.cost"], 0.005)
    card.compare("the uncontrolled state's limit", 1, free["stated.final"], 0.001)
    card.begin("Figure 4.3", "trajectory")
    both = [card.get(experiments.stabiliser, size=40)["law.cost"], linear["stated.cost"]]
    card.claim(
        "a law that resolves V against LQR, on the stated plant",
        "HJB costs far less",
        both,
        "under half",
        both[0] < both[1] / 2,
        "the trajectory method",
    )


def _degree(card: Card) -> None:
    card.begin("Figure 4.4", ALGORITHM)
    known = published("degree")
    n, ranks, counts, costs = (known[key][:-1] for key in ("n", "rank", "iterations", "cost"))
    both = card.both(experiments.galerkin, "n", n, d=14)
    finest = Pair(
        card.sweep(experiments.galerkin, "seed", _SEEDS, d=14, n=8, scheme="paper"),
        card.get(experiments.galerkin, d=14, n=8),
    )
    change = f"{_EVERYWHERE}, and ends at t = 10, since n = 3 stalls"
    card.compare("costs at n = 3 to 7", costs, both["cost_by_10"], 0.005, change=change)
    card.compare(
        "the reference cost at n = 8, for three seeds",
        known["cost"][-1],
        finest["cost_by_10"],
        0.01,
        change=_EVERYWHERE,
    )
    card.compare("ranks at n = 3 to 7", ranks, both["rank"], 0.25)
    card.compare("iterations", counts, both["iterations"], 0.1)
    card.compare(
        "rank grows with n: slope", slope(n, ranks), both["rank"].each(lambda r: slope(n, r)), 0.25
    )


def _tolerance(card: Card) -> None:
    card.begin("Figure 4.5", ALGORITHM)
    known = published("tolerance")
    both, decades = (
        card.both(experiments.galerkin, "tol", known["tol"], d=14),
        -np.log10(known["tol"]),
    )
    card.compare(
        "costs at δ = 10⁻² to 10⁻⁴",
        known["cost"],
        both["everywhere.cost"],
        0.005,
        change=_EVERYWHERE,
    )
    for key, name, tolerance in (("rank", "ranks", 0.25), ("iterations", "iterations", 0.1)):
        card.compare(name, known[key], both[key], tolerance)
        rise = both[key].each(lambda values: slope(decades, values))
        card.compare(f"{name} ∼ log(1/δ): slope per decade", slope(decades, known[key]), rise, 0.25)
    costs = both.paper["everywhere.cost"]
    decay = round(power(both.paper.seconds_alone()[:-1], np.abs(costs[:-1] - costs[-1])), 2)
    card.compare(
        "error ∼ time^−3: fitted power",
        _quoted("error_power_time"),
        decay,
        absolute=0.5,
        timed=True,
    )


def _constraints(card: Card) -> None:
    card.begin("Figure 4.6", ALGORITHM)
    known = published("constraints")
    both = card.both(experiments.galerkin, "u_max", known["u_max"], d=20)
    ranks = both["control_rank"]
    change = "u is approximated to δ/30"
    card.compare("ranks of u at u_max = 50 to 1", known["control_rank"], ranks, 0.25, change=change)
    card.claim(
        "a tighter bound raises that rank", "rising", ranks, "rising", np.diff(ranks.paper) >= 0
    )
    asked = card.both(experiments.saturation, "u_max", known["u_max"], d=20)
    values = asked["value"].each(lambda found: found.round(2))
    card.claim(
        "V adjusts to the bound, before any saturation: V(x₀)",
        "adjusts",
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
        return "rank at d = " + ", ".join(f"{d:g}" for d in known["d"][rows])

    both = card.both(experiments.galerkin_2d, "points", points[ran])
    card.compare(ranks_at(ran), ranks[ran], both["rank"], 0.25)
    rise = both["rank"].each(lambda found: slope(points[ran], found))
    card.compare("rank ∼ √d: slope over those", slope(points[ran], ranks[ran]), rise, 0.25)
    card.begin("Figure 4.7", DEFAULT)
    others = card.sweep(experiments.galerkin_2d, "points", points[~ran])
    card.compare(ranks_at(~ran), ranks[~ran], others["rank"], 0.25)

    cause = "one input cannot reach a double unstable eigenvalue (notebook 7)"
    for source, scheme, d, law in (
        ("Figure 4.7", ALGORITHM, known["d"][ran][-1], both.each(lambda found: found[-1])),
        ("Figure 4.8", DEFAULT, known["d"][~ran][-1], others[-1]),
    ):
        card.begin(source, scheme)
        _arrives(
            card,
            f"HJB stabilises d = {d:g}: final max of the state",
            law["stated.final"],
            cause=cause,
        )
        _arrives(card, "the same from x₀ on the other plant", law["everywhere.final"], _EVERYWHERE)
    card.begin("Figure 4.8", "trajectory")
    two = card.get(experiments.stabiliser, size=11, directions=2)
    _arrives(card, "the same with two inputs", two["law.final"], "a second input")
    card.begin("Figure 4.8")
    final = card.get(experiments.lqr_2d, points=11)["stated.final"]
    change = (
        "LQR for the symmetric part of the state, since the full Riccati equation has no solution"
    )
    card.claim(
        "LQR fails: final max of the state",
        "stays away from 0",
        final,
        f"> {_ARRIVED}",
        final > _ARRIVED,
        change,
    )


def _arrives(card: Card, what: str, final: Pair | float, change: str = "", cause: str = "") -> None:
    holds = (final.paper if isinstance(final, Pair) else final) < _ARRIVED
    card.claim(what, "tends to 0", final, f"< {_ARRIVED}", holds, change, cause)


def _quoted(name: str) -> float:
    return float(published("quoted").at(name, "value"))
