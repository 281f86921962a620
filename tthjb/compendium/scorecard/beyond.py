"""The rows on what the paper does not try."""

from ..experiments import allen_cahn as experiments
from .allen_cahn import EVERYWHERE, arrives
from .card import ALGORITHM, BEYOND, Card


def score(card: Card) -> None:
    card.begin("Figure 4.3", ALGORITHM, BEYOND)
    arrives(
        card,
        "HJB stabilises x₀ + 10⁻³ξ, with u at every node: final max of the state",
        card.get(experiments.odd_start, d=14)["odd.final"],
        EVERYWHERE,
        "u at every node misses an odd unstable mode; the published x₀ is even (notebook 10)",
    )
    card.begin("Figure 4.3", "trajectory", BEYOND)
    law = card.get(experiments.stabiliser, size=40)["law.cost"]
    linear = card.get(experiments.baseline, d=40, control="lqr")["stated.cost"]
    card.claim(
        "a law that resolves V against LQR, on the stated plant",
        "HJB costs far less",
        [law, linear],
        "under half",
        law < linear / 2,
        "the trajectory method",
    )
    card.begin("Figure 4.8", "trajectory", BEYOND)
    arrives(
        card,
        "two inputs stabilise d = 121: final max of the state",
        card.get(experiments.stabiliser, size=11, directions=2)["law.final"],
        "a second input, and the trajectory method",
    )
