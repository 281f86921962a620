"""No two purposes share initial states, and a reported gap comes from states that chose nothing."""

import numpy as np
import systems

from tthjb.streams import stream

DRAWING = [
    "sample",
    "training",
    "validation",
    "held out",
    "check of V",
    "reduction",
    "assess",
]


def test_streams_that_draw_states_differ_for_all_seeds():
    firsts = [stream(seed, name).random() for seed in range(1200) for name in DRAWING]
    assert len(set(firsts)) == len(firsts)


def test_a_sample_is_that_of_earlier_releases():
    assert (
        systems.van_der_pol(domain=1).sample(3, 7)
        == np.random.default_rng(7).uniform(-1, 1, (3, 2))
    ).all()
