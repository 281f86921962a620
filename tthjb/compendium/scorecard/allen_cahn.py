"""The rows for Theorem 3.1 and Section 4.1."""

import numpy as np

from ..experiments import allen_cahn as experiments
from ..experiments import theorem
from ..tables import power, published
from .card import Card, slope

_EVERYWHERE = "the simulation adds u at every node"
_FEWER = "ours are fewer: a step takes one AMEn sweep, and μ is not doubled for a slow one"
_STALLS = "with the stated B the law comes to rest away from the origin (notebook 10)"


def score(card: Card) -> None:
    for part in (_theorem, _dimension, _closed_loop, _degree, _tolerance, _constraints, _square):
        part(card)


def _theorem(card: Card) -> None:
    card.source = "Theorem 3.1"
    tolerances = np.array([1e-2, 1e-4, 1e-6, 1e-8, 1e-10])
    found = card.sweep(theorem.ranks, "tol", tolerances, d=32)
    excess = np.max([np.max(r["ranks"] - r["bounds"]) for r in found])
    card.claim(
        "largest excess of a rank over min(k, d − k) + 2", "none", excess, "≤ 0", excess <= 0
    )
    growth = round(power(-np.log(tolerances), found["rank"] - 2), 2)
    card.claim("power of log(1/ε) in the rank", "at most 3.5", growth, "≤ 3.5", growth <= 3.5)


def _dimension(card: Card) -> None:
    card.source, known = "Figure 4.2", published("dimension")
    d, ranks, counts, theirs = (known[key][:-1] for key in ("d", "rank", "iterations", "cost"))
    fast = card.sweep(experiments.galerkin, "d", d)
    paper = card.sweep(experiments.galerkin, "d", d, scheme="paper")
    slower = card.sweep(experiments.galerkin, "d", d, scheme="paper", shift=100)
    costs = fast["everywhere.cost"]
    card.compare("costs at d = 10 to 40", theirs, costs, 0.005, change=_EVERYWHERE)
    card.compare("the same on the stated plant", theirs, fast["stated.cost"], 0.005, cause=_STALLS)
    card.absent(
        "the reference cost at d = 64",
        known["cost"][-1],
        "our iteration does not settle on so stiff a plant (docs/limits.md)",
    )
    card.compare("ranks at d = 10 to 40", ranks, fast["rank"], 0.25)
    card.compare(
        "iterations from the stated μ = 50",
        counts,
        paper["iterations"],
        0.1,
        cause="the published counts are much nearer those from μ = 100",
    )
    card.compare(
        "iterations from μ = 100",
        counts,
        slower["iterations"],
        0.1,
        change="Algorithm 3.2 starts from μ = 100",
        cause=_FEWER,
    )
    growth = [round(power(d, r), 2) for r in (ranks, fast["rank"])]
    card.compare("rank about linear in d: fitted power", growth[0], growth[1], absolute=0.25)
    card.compare(
        "time ∼ d⁴: fitted power for Algorithm 3.2",
        _quoted("time_power_d"),
        round(power(d, paper["seconds"]), 2),
        absolute=0.5,
        cause="ours grows more slowly: it has lower ranks at large d, and call overhead fills "
        "its small cases",
    )
    decay = [round(power(d[:-1], c[:-1] - c[-1]), 2) for c in (theirs, costs)]
    card.compare(
        "error ∼ d^−2.3: fitted power",
        decay[0],
        decay[1],
        absolute=0.3,
        change=f"{_EVERYWHERE}; both errors are taken against d = 40, which steepens the power",
    )


def _closed_loop(card: Card) -> None:
    card.source = "Figure 4.3"
    hjb, coarse = (
        card.get(experiments.galerkin, d=40),
        card.get(experiments.interpolated, d=40, coarse=14),
    )
    linear, free = (card.get(experiments.baseline, d=40, control=c) for c in ("lqr", "none"))
    card.compare(
        "HJB cost", _quoted("cost_hjb_40"), hjb["everywhere.cost"], 0.005, change=_EVERYWHERE
    )
    card.compare(
        "cost of the d = 14 law, interpolated",
        _quoted("cost_hjb_14_on_40"),
        coarse["everywhere.cost"],
        0.005,
        cause="the paper does not state its interpolation; ours is polynomial",
    )
    card.compare("LQR cost", _quoted("cost_lqr_40"), linear["stated.cost"], 0.005)
    card.compare("the uncontrolled state's limit", 1, free["stated.final"], 0.001)
    fitted = card.get(experiments.stabiliser, size=40)
    for what, cost, change in (
        ("HJB against LQR on the stated plant", hjb["stated.cost"], ""),
        ("the same for a law that resolves V", fitted["law.cost"], "the trajectory method"),
    ):
        both = [cost, linear["stated.cost"]]
        card.claim(
            what, "HJB costs far less", both, "under half", cost < both[1] / 2, change, _STALLS
        )


def _degree(card: Card) -> None:
    card.source, known = "Figure 4.4", published("degree")
    n, ranks, counts = (known[key][:-1] for key in ("n", "rank", "iterations"))
    paper = card.sweep(experiments.galerkin, "n", known["n"], d=14, scheme="paper")
    fast = card.sweep(experiments.galerkin, "n", n, d=14)
    costs, change = paper["cost_by_10"], f"{_EVERYWHERE}, and ends at t = 10, since n = 3 stalls"
    card.compare(
        "costs at n = 3 to 7, by Algorithm 3.2",
        known["cost"][:-1],
        costs[:-1],
        0.005,
        change=change,
    )
    card.compare(
        "the reference cost at n = 8",
        known["cost"][-1],
        costs[-1],
        0.005,
        change=change,
        cause="x₀ lies near a corner of the box, where δ holds degree 7 only loosely: our two "
        "schemes fall on either side of the published cost",
    )
    card.compare("ranks at n = 3 to 7", ranks, fast["rank"], 0.25)
    card.compare("iterations", counts, paper["iterations"][:-1], 0.1, cause=_FEWER)
    card.compare("rank grows with n: slope", slope(n, ranks), slope(n, fast["rank"]), 0.25)


def _tolerance(card: Card) -> None:
    card.source, known = "Figure 4.5", published("tolerance")
    paper = card.sweep(experiments.galerkin, "tol", known["tol"], d=14, scheme="paper")
    costs, decades = paper["everywhere.cost"], -np.log10(known["tol"])
    card.compare(
        "costs at δ = 10⁻² to 10⁻⁴, by Algorithm 3.2",
        known["cost"],
        costs,
        0.005,
        change=_EVERYWHERE,
    )
    for key, name, tolerance in (("rank", "ranks", 0.25), ("iterations", "iterations", 0.1)):
        card.compare(name, known[key], paper[key], tolerance, cause=_FEWER * (key == "iterations"))
        card.compare(
            f"{name} ∼ log(1/δ): slope per decade",
            slope(decades, known[key]),
            slope(decades, paper[key]),
            0.25,
        )
    decay = round(power(paper["seconds"][:-1], np.abs(costs[:-1] - costs[-1])), 2)
    card.compare(
        "error ∼ time^−3: fitted power",
        _quoted("error_power_time"),
        decay,
        absolute=0.5,
        cause="our time grows more slowly as δ falls, so the same errors give a steeper power",
    )


def _constraints(card: Card) -> None:
    card.source, known = "Figure 4.6", published("constraints")
    found = card.sweep(experiments.galerkin, "u_max", known["u_max"], d=20)
    ranks, used = found["control_rank"], (found["everywhere.peak_control"] / known["u_max"]).max()
    card.compare(
        "ranks of u at u_max = 50 to 1",
        known["control_rank"],
        ranks,
        0.25,
        cause="this rank depends on how closely u is approximated, which the paper does not "
        "state; ours is δ/30",
    )
    card.claim("a tighter bound raises that rank", "rising", ranks, "rising", np.diff(ranks) >= 0)
    card.claim("largest control over its bound", "at most 1", used, "≤ 1", used <= 1)


def _square(card: Card) -> None:
    card.source, known = "Figure 4.7", published("two_dimensions")
    points = np.sqrt(known["d"]).round()
    found = card.sweep(experiments.galerkin_2d, "points", points)
    card.compare(
        "ranks at d = 49 to 121",
        known["rank"],
        found["rank"],
        0.25,
        cause="our ranks include up to 24 directions of enrichment; notebook 7 also lists them "
        "after rounding",
    )
    card.compare(
        "rank ∼ √d: slope", slope(points, known["rank"]), slope(points, found["rank"]), 0.25
    )
    card.source = "Figure 4.8"
    unreachable = (
        "one input cannot reach a double unstable eigenvalue, so the origin stays unstable"
    )
    two = card.get(experiments.stabiliser, size=11, directions=2)
    for what, final, change in (
        ("HJB stabilises d = 121: final max of the state", found[-1]["stated.final"], ""),
        ("the same on the other plant", found[-1]["everywhere.final"], _EVERYWHERE),
        ("the same with two inputs", two["law.final"], "a second input, and the trajectory method"),
    ):
        card.claim(what, "tends to 0", final, "< 0.003", final < 0.003, change, unreachable)
    final = card.get(experiments.lqr_2d, points=11)["stated.final"]
    card.claim(
        "LQR fails: final max of the state",
        "stays away from 0",
        final,
        "> 0.003",
        final > 0.003,
        "LQR for the symmetric part of the state, since the full Riccati equation has no solution",
        "",
    )


def _quoted(name: str) -> float:
    return float(published("quoted").at(name, "value"))
