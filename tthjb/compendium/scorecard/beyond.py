"""The rows on what the paper does not try."""

from ..experiments import allen_cahn as experiments
from ..experiments import stabilising
from .allen_cahn import EVERYWHERE, arrives
from .card import ALGORITHM, BEYOND, Card

_BLEND = "LQR near the origin, by `stabilise=True` (notebook 10)"


def score(card: Card) -> None:
    card.begin("Figure 4.3", ALGORITHM, BEYOND)
    arrives(
        card,
        "HJB stabilises x₀ + 10⁻³ξ, with u at every node: final max of the state",
        card.get(experiments.odd_start, d=14)["odd.final"],
        EVERYWHERE,
        "u at every node misses an odd unstable mode; the published x₀ is even (notebook 10)",
    )
    card.begin("Figure 4.3", "default, stabilised", BEYOND)
    blend = card.get(stabilising.stabilised, size=40)
    linear = card.get(experiments.baseline, d=40, control="lqr")["stated.cost"]
    arrives(
        card, "HJB stabilises the stated plant: final max of the state", blend["law.final"], _BLEND
    )
    card.claim(
        "the Galerkin law against LQR, on the stated plant",
        "HJB costs far less",
        [blend["law.cost"], linear],
        "under half",
        blend["law.cost"] < linear / 2,
        _BLEND,
    )
    card.begin("Figure 4.8", "default, stabilised", BEYOND)
    arrives(
        card,
        "two inputs stabilise d = 49: final max of the state",
        card.get(stabilising.stabilised, size=7, directions=2)["law.final"],
        f"a second input, and {_BLEND}",
    )
    card.begin("Figure 4.3", "trajectory", BEYOND)
    law = card.get(experiments.stabiliser, size=40)["law.cost"]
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
