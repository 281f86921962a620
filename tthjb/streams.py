"""The one source of random numbers that follow a seed. Each purpose has a stream of its own.

A list of numbers does not keep streams apart, since NumPy gives the same one for [1, 0] as for 1.
So the name of the purpose enters as NumPy's spawn key, which no seed can imitate.
"""

import zlib
from typing import Literal

import numpy as np

Purpose = Literal[
    # Initial states, and whatever else the stage of a solve that draws them needs.
    "sample",
    "training",
    "validation",
    "held out",
    "check of V",
    "reduction",
    "assess",
    # No initial states.
    "assembly",
    "enrichment",
    "cross",
    "Galerkin residual",
    "HJB residual",
    "guesses",
    "noise",
]

# These purposes have such a list all the same, so that a seed gives the same samples, Galerkin laws
# and noise in every release. Those that draw initial states have lists that differ.
_LISTED: dict[Purpose, tuple[int, ...]] = {
    "sample": (),
    "check of V": (3,),
    "assembly": (0,),
    "enrichment": (1,),
    "cross": (2,),
    "Galerkin residual": (3,),
    "HJB residual": (4,),
    "guesses": (),
    "noise": (),
}


def stream(seed: int, purpose: Purpose, *place: int | str) -> np.random.Generator:
    """The generator for a `purpose`. The `place` tells its uses apart, such as a solve's steps."""
    name, *numbers = (
        zlib.crc32(k.encode()) if isinstance(k, str) else k for k in (purpose, *place)
    )
    if purpose in _LISTED:
        return np.random.default_rng([seed, *_LISTED[purpose], *numbers])
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(name, *numbers)))
