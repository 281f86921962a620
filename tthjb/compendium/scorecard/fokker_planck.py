"""The rows for Section 4.2."""

from operator import itemgetter

import numpy as np

from ... import models
from ..experiments import fokker_planck as experiments
from ..tables import published
from .card import (
    ALGORITHM,
    Card,
    Pair,
    Rule,
    fitted_power,
    near,
    quoted,
    slope,
)

_D = 1023  # the paper's number of grid points
_EXPLAINED = 0.05  # a cause explains differences of up to 42% if it leaves less than this
SMALLER = (10.0, 5.0)  # half-widths a, beside the paper's 20
LARGER = ((0.2, 20.0), (1.0, 20.0), (0.2, 100.0))  # σ and a: the paper's, and each five times that


def score(card: Card) -> None:
    for part in (_model, _errors, _effort, _signals, _larger):
        part(card)


def _model(card: Card) -> None:
    model = models.fokker_planck(_D)
    card.begin("Figure 4.11")
    gibbs = np.exp(-model.ground_potential)
    miss = round(float(np.abs(model.h * model.equilibrium - gibbs / gibbs.sum()).sum()), 4)
    card.claim(
        "L¹ distance of the stationary density from exp(−G)",
        "they are proportional",
        miss,
        "< 0.01",
        miss < 0.01,
        "the density has unit mass, where the paper states unit L² norm",
    )


def _errors(card: Card) -> None:
    card.begin("Figure 4.10")
    known = published("fokker_planck_grid")
    costs = card.sweep(experiments.full_lqr, "D", known["D"])["uniform.cost"]
    card.compare("LQR costs at D = 63 to 2047", known["cost"], costs, absolute=1e-5)
    card.trend(
        "power of D in the error of the LQR cost",
        "−1",
        lambda values: fitted_power(known["D"][:-1])(values[-1] - values[:-1]),
        near(quoted("error_power_D"), absolute=0.25),
        known["cost"],
        costs,
    )
    card.trend(
        "relative error of the LQR cost at D = 1023",
        "0.01",
        lambda values: round(1 - values[-2] / values[-1], 4),
        near(0.01, 0.25),
        known["cost"],
        costs,
    )
    ours = np.broadcast_to(card.get(experiments.hankel, D=_D)["values"], 20)
    theirs = published("hankel")["hankel"]
    card.compare("Hankel singular values 1 to 12", theirs[:12], ours[:12], 0.001)
    card.compare("Hankel singular values 13 to 16", theirs[12:16], ours[12:16], 0.01)
    floored = card.get(experiments.hankel, D=_D, floor=experiments.THEIR_FLOOR)["values"]
    floored = np.broadcast_to(floored, 20)[16:]
    cause = ""
    if (left := np.abs(floored / theirs[16:] - 1).max()) <= _EXPLAINED:
        cause = (
            "the authors' solver adds 10⁻¹² I to a Gramian, and with that the largest difference "
            f"is {left:.1%} (notebook 8)"
        )
    card.compare("Hankel singular values 17 to 20", theirs[16:], ours[16:], 0.01, cause=cause)
    card.begin("Figure 4.10", ALGORITHM)
    known = published("fokker_planck_order")
    costs = card.both(experiments.reduced_law, "d", known["d"][:7], D=_D, signals=False)[
        "uniform.cost"
    ]
    card.compare("HJB costs at d = 4 to 15", known["cost"][:7], costs, 0.005)
    card.trend(
        "error of the HJB cost at d = 10",
        "below 10⁻³",
        lambda values: round(abs(values[3] - values[6]), 6),
        Rule("< 0.001", lambda error: error < 1e-3),
        known["cost"],
        costs,
    )


def _effort(card: Card) -> None:
    card.begin("Figure 4.11", ALGORITHM)
    known = published("fokker_planck_order")
    d, late = known["d"], known["d"] >= 10
    both = card.both(experiments.reduced_law, "d", d, D=_D, signals=False)
    card.compare("TT ranks at d = 4 to 20", known["rank"], both["rank"], 0.25)
    theirs = slope(d[late], known["rank"][late])
    ours = both["rank"].each(lambda ranks: slope(d[late], ranks[late]))
    what = "slope of the rank from d = 10 on (this rule was chosen with its result known)"
    card.compare(what, theirs, ours, 0.25)


def _signals(card: Card) -> None:
    card.begin("Figure 4.12")
    free = card.get(experiments.uncontrolled, D=_D)
    linear = card.get(experiments.reduced_lqr, D=_D, d=10)
    for what, name, result in (
        ("without control", "uncontrolled", free),
        ("with LQR", "lqr", linear),
    ):
        rate = round(result["right_sided.decay"], 3)
        card.compare(f"decay rate {what}", quoted(f"decay_{name}"), rate, 0.1)
    card.begin("Figure 4.12", ALGORITHM)
    both = card.both(experiments.reduced_law, "sigma", [0.2, 0], D=_D, d=10)
    hjb, plain = (both.each(itemgetter(i)) for i in range(2))
    faster, gain = (
        law["right_sided.decay"].each(lambda rate: round(rate / free["right_sided.decay"], 2))
        for law in (hjb, plain)
    )
    card.compare("factor by which the HJB law speeds up the decay", 2, faster, 0.1)
    card.claim(
        "that factor for σ = 0",
        "the decay is only a little faster",
        gain,
        "1 to 1.3",
        1 <= gain.paper <= 1.3,
    )
    costs = hjb["right_sided.cost"].each(lambda cost: [cost, linear["right_sided.cost"]])
    card.claim(
        "costs of HJB and LQR", "HJB costs less", costs, "less", costs.paper[0] < costs.paper[1]
    )
    reach = np.broadcast_to(hjb.paper["reach"], 2)[1]
    card.claim(
        "largest reduced coordinate of the right-sided initial state",
        "the box a = 20 is large enough to fit the trajectory",
        reach.round(),
        "≤ 20",
        reach <= experiments.box(_D),
        cause="the trajectory begins outside the box, so the law extrapolates (notebook 8)",
    )
    smaller = card.sweep(experiments.reduced_law, "domain", SMALLER, D=_D, d=10, scheme="paper")
    by_box = np.r_[hjb.paper["right_sided.cost"], smaller["right_sided.cost"]]
    card.claim(
        "costs of the HJB law for the half-widths a = 20, 10 and 5 of the box",
        "a = 20 is needed to avoid excessive extrapolation",
        by_box,
        "below LQR's only for a = 20",
        (by_box < linear["right_sided.cost"]).tolist() == [True, False, False],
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
    what = "whether d = 6 converges (1) or not (0), as published, with σ = 1, and with a = 100"
    card.claim(what, "a larger σ or a makes it fail", met, "1, 0, 0", met.paper == [1, 0, 0])
