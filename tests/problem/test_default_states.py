"""The default initial states, against the known modes of the heat equation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from seeding import shifted

import tthjb
from tthjb.compendium.plants import pdes


def test_three_quarters_are_mixtures_of_the_six_slowest_modes():
    x = pdes.rod(32, domain=2).problem.sample(800, shifted())
    cosines = np.cos(np.pi * np.outer(np.arange(6), np.arange(32) + 0.5) / 32)
    smooth = np.abs(x - x @ np.linalg.pinv(cosines) @ cosines).max(axis=1) < 1e-4
    assert smooth.mean() == 0.75
    sizes = np.abs(x[smooth]).max(axis=1) / 2
    assert 0.05**0.5 <= sizes.min() < 0.4 < 0.98 < sizes.max() <= 1


def test_no_choice_is_made_among_equally_slow_modes():
    x = tthjb.Problem.linear(-np.eye(20), np.ones(20)).sample(1000, shifted())
    assert x.std(axis=0) == pytest.approx(np.full(20, x.std()), rel=0.15)


@given(st.integers(7, 12), st.integers(0, 1000))
def test_they_lie_in_the_box_and_keep_the_constraints(d, seed):
    rng = np.random.default_rng(seed)
    a = np.triu(rng.integers(-1, 2, (d, d))) if seed % 2 else rng.standard_normal((d, d))
    box = rng.uniform(0.1, 10, d)
    x = tthjb.Problem.linear(a, np.ones(d), domain=box, x_max=box / 2).sample(40, seed)
    assert ((-box * (1 + 1e-12) <= x) & (x <= box / 2 * (1 + 1e-12))).all()
