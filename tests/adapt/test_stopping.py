"""The rule that ends warm-up, on chains whose state is known."""

import jax
import numpy as np
import pytest

from jaxmc.adapt import stopping
from jaxmc.adapt.rules.rule import Points, Row


@jax.jit
def judge(history):
    early, late = (jax.tree.map(lambda x, i=i: x[:, i], history) for i in (0, 1))
    return stopping.judge(history, np.int32(2), early, late, history.points.vector.shape[-1])


def passes(num_chains, dim, memory=0.0, shift=0.0, climb=0.0):
    """In how many of 100 windows the chains are said to have forgotten, and to have stayed."""
    rng, found = np.random.default_rng(0), []
    for _ in range(100):
        then, fresh = rng.normal(size=(2, num_chains, dim))
        rows = np.stack([then + shift, memory * then + np.sqrt(1 - memory**2) * fresh], 1)
        found.append(judge(Row(-(rows**2).sum(-1) / 2 + [0, climb], Points(rows, None, ()))))
    return np.sum(found, 0)


@pytest.mark.parametrize(("num_chains", "dim"), [(32, 1000), (128, 1000), (256, 10), (2048, 1)])
def test_settled_chains_seldom_wait_in_any_dimension(num_chains, dim):
    assert min(passes(num_chains, dim)) > 85  # 95 are expected, with a standard error of 2


def test_the_tests_sharpen_with_the_number_of_chains():
    assert passes(32, 3, memory=0.1)[0] > 50 and passes(4096, 3, memory=0.1)[0] == 0
    assert passes(32, 3, shift=0.15)[1] > 50 and passes(4096, 3, shift=0.15)[1] == 0


def test_a_few_chains_that_still_climb_have_not_settled():
    assert passes(4, 3)[1] > 75 and passes(4, 3, climb=20.0)[1] == 0
