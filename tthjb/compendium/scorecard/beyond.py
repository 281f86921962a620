"""The rows on what the paper does not try."""

from ..experiments import stabilising
from ..experiments.allen_cahn import baseline, odd_start, stabiliser
from .allen_cahn import EVERYWHERE, converges
from .card import ALGORITHM, BEYOND, Card

_BLEND = "LQR near the origin, by `stabilise=True` (notebook 10)"


def beyond_rows(card: Card) -> None:
    card.begin("Figure 4.3", ALGORITHM, BEYOND)
    converges(
        card,
        "final state from x₀ + 10⁻³ξ, with u at every node",
        card.get(odd_start, d=14)["odd.final"],
        EVERYWHERE,
        "this input cannot reach an odd unstable mode, which is absent from x₀ (notebook 10)",
    )
    card.begin("Figure 4.3", "default, stabilised", BEYOND)
    blend = card.get(stabilising.stabilised, size=40)
    linear = card.get(baseline, d=40, control="lqr")["stated.cost"]
    converges(card, "final state on the stated plant", blend["law.final"], _BLEND)
    card.claim(
        "costs of the Galerkin law and of LQR, on the stated plant",
        "HJB costs far less",
        [blend["law.cost"], linear],
        "less than half",
        blend["law.cost"] < linear / 2,
        _BLEND,
    )
    card.begin("Figure 4.8", "default, stabilised", BEYOND)
    converges(
        card,
        "final state at d = 49, with two inputs",
        card.get(stabilising.stabilised, size=7, directions=2)["law.final"],
        f"a second input, and {_BLEND}",
    )
    card.begin("Figure 4.3", "trajectory", BEYOND)
    law = card.get(stabiliser, size=40)["law.cost"]
    card.claim(
        "costs of the trajectory law and of LQR, on the stated plant",
        "HJB costs far less",
        [law, linear],
        "less than half",
        law < linear / 2,
        "the trajectory method",
    )
    card.begin("Figure 4.8", "trajectory", BEYOND)
    converges(
        card,
        "final state at d = 121, with two inputs",
        card.get(stabiliser, size=11, directions=2)["law.final"],
        "a second input, and the trajectory method",
    )
