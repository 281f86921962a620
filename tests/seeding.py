"""The pytest option --seed, which shifts every random choice of the tests and the notebooks.

Another processor rounds differently, which acts like another seed. So a check must hold for any.
"""

import argparse
import os

import numpy as np
import pytest

import tthjb

_seed = 0


def _whole(text):
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 up, not {text!r}")
    return int(text)


def pytest_addoption(parser):
    parser.addoption("--seed", type=_whole, default=0, help="shifts every random choice")


@pytest.hookimpl(tryfirst=True)  # before Hypothesis reads its own option
def pytest_configure(config):
    """Make the seed the default of every function that takes one, as in the manual's examples."""
    global _seed
    _seed = seed = config.getoption("seed")
    os.environ["TTHJB_SEED"] = str(seed)  # for the notebooks' kernels
    config.option.hypothesis_seed = config.option.hypothesis_seed or str(seed)
    for function in (tthjb.solve, tthjb.simulate, tthjb.open_loop, tthjb.assess):
        function.__kwdefaults__["seed"] = seed
    tthjb.Problem.sample.__defaults__ = (seed,)


def pytest_report_header(config):
    return f"seed: {config.getoption('seed')}"


def shifted(seed=0):
    return seed + _seed


def generator(seed=0):
    return np.random.default_rng(shifted(seed))
