"""Time steps are not in the paper. This name forwards to `tthjb.extensions.stochastic.horizon`."""

from typing import Any

from .. import optional


def __getattr__(name: str) -> Any:
    return getattr(optional.get("tthjb.paper.horizon"), name)
