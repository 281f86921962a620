"""The rows for Section 4.2."""

from operator import itemgetter

import numpy as np

from ... import models
from ..experiments import fokker_planck as experiments
from ..tables import power, published
from .card import ALGORITHM, Card, Pair, slope

_D = 1023
LARGER = ((0.2, 20.0), (1.0, 20.0), (0.2, 100.0))  # σ and a: the paper's, and each five times that


def score(card: Card) -> None:
    for part in (_model, _errors, _effort, _signals, _larger):
        part(card)


def _model(card: Card) -> None:
    card.begin("Figure 4.9")
    model = models.fokker_planck(_D)
    ours = [model.ground_potential[_D // 2], *model.control_potential[[0, -1]]]
    card.compare("potentials: G(0), H(−6), H(6)", [0.25, -0.5, 0.5], ours, absolute=1e-9)
    card.begin("Figure 4.11")
    gibbs = np.exp(-model.ground_potential)
    miss = round(float(np.abs(model.h * model.equilibrium - gibbs / gibbs.sum()).sum()), 4)
    card.claim(
        "the equilibrium: L¹ distance",
        "∝ exp(−G)",
        miss,
        "< 0.01",
        miss < 0.01,
        "unit mass, where the paper states unit L² norm",
    )


def _errors(card: Card) -> None:
    card.begin("Figure 4.10")
    known = published("fokker_planck_grid")
    costs = card.sweep(experiments.full_lqr, "D", known["D"])["uniform.cost"]
    card.compare("LQR costs at D = 63 to 2047", known["cost"], costs, absolute=1e-5)
    card.compare(
        "error ∼ 1/D: fitted power",
        published("quoted").at("error_power_D", "value"),
        round(power(known["D"][:-1], costs[-1] - costs[:-1]), 2),
        absolute=0.25,
    )
    card.compare("relative error at D = 1023", 0.01, round(1 - costs[-2] / costs[-1], 4), 0.25)
    ours = np.broadcast_to(card.get(experiments.hankel, D=_D)["values"], 20)
    theirs = published("hankel")["hankel"]
    card.compare("Hankel singular values 1 to 12", theirs[:12], ours[:12], 0.001)
    card.compare("Hankel singular values 13 to 16", theirs[12:16], ours[12:16], 0.01)
    card.compare("Hankel singular values 17 to 20", theirs[16:], ours[16:], 0.01)
    card.begin("Figure 4.10", ALGORITHM)
    known = published("fokker_planck_order")
    costs = card.both(experiments.reduced_law, "d", known["d"][:7], D=_D, signals=False)[
        "uniform.cost"
    ]
    card.compare("HJB costs at d = 4 to 15", known["cost"][:7], costs, 0.005)
    error = costs.each(lambda c: round(abs(c[3] - c[6]), 6))
    card.claim("error at d = 10", "below 10⁻³", error, "< 0.001", error.paper < 1e-3)


def _effort(card: Card) -> None:
    card.begin("Figure 4.11", ALGORITHM)
    known = published("fokker_planck_order")
    d, late = known["d"], known["d"] >= 10
    both = card.both(experiments.reduced_law, "d", d, D=_D, signals=False)
    card.compare("ranks at d = 4 to 20", known["rank"], both["rank"], 0.25)
    theirs = slope(d[late], known["rank"][late])
    ours = both["rank"].each(lambda ranks: slope(d[late], ranks[late]))
    card.compare("ranks level off: slope from d = 10", theirs, ours, absolute=0.5)
    growth = both.each(lambda found: round(power(d[late], found.seconds_alone()[late]), 2))
    card.compare(
        "time grows linearly from d = 10: fitted power", 1, growth, absolute=0.5, timed=True
    )


def _signals(card: Card) -> None:
    card.begin("Figure 4.12")
    quoted, free = published("quoted"), card.get(experiments.uncontrolled, D=_D)
    linear = card.get(experiments.reduced_lqr, D=_D, d=10)
    for what, name, result in (
        ("without control", "uncontrolled", free),
        ("with LQR", "lqr", linear),
    ):
        rate = round(result["right_sided.decay"], 3)
        card.compare(f"decay rate {what}", quoted.at(f"decay_{name}", "value"), rate, 0.1)
    card.begin("Figure 4.12", ALGORITHM)
    both = card.both(experiments.reduced_law, "sigma", [0.2, 0], D=_D, d=10)
    hjb, plain = (both.each(itemgetter(i)) for i in range(2))
    faster, gain = (
        law["right_sided.decay"].each(lambda rate: round(rate / free["right_sided.decay"], 2))
        for law in (hjb, plain)
    )
    card.compare("HJB speeds the decay up by a factor", 2, faster, 0.1)
    card.claim("that factor for σ = 0", "only a little", gain, "1 to 1.3", 1 <= gain.paper <= 1.3)
    costs = hjb["right_sided.cost"].each(lambda cost: [cost, linear["right_sided.cost"]])
    card.claim("HJB against LQR", "HJB costs less", costs, "less", costs.paper[0] < costs.paper[1])
    card.begin("Figure 4.12")
    reach = np.round(np.max(hjb.paper["reach"]))
    card.claim(
        "the box a = 20 fits the run: largest coordinate", "fits", reach, "≤ 20", reach <= 20
    )


def _larger(card: Card) -> None:
    card.begin("Section 4.2", ALGORITHM)
    met = Pair("paper", "implicit").each(
        lambda scheme: [
            card.get(experiments.convergence, D=_D, d=6, sigma=s, domain=a, scheme=scheme)[
                "converged"
            ]
            for s, a in LARGER
        ]
    )
    what = "at d = 6, converges (1) or not (0): as published, for σ = 1, and for a = 100"
    card.claim(what, "a larger σ or a makes it fail", met, "1, 0, 0", met.paper == [1, 0, 0])
