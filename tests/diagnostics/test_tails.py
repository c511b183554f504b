"""Heavy tails, in the terms of an average and in weights."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from jaxmc import SamplingWarning, Status, density, diagnostics
from jaxmc.diagnostics.tails import Tail
from tests.contract import quick_jit
from tests.diagnostics.chains import ar1, covers


def pareto(k, coefficient, *shape):
    """Chains whose draws have the tail shape k, and the mean 1/(1 − k)."""
    return special.ndtr(ar1(0, coefficient, *shape)) ** -k


def test_the_fit_finds_the_mean_beyond_a_quantile():
    law, chance = stats.genpareto(0.4), 0.003
    truth = law.expect(lambda x: x - law.isf(chance), lb=law.isf(chance))
    found = Tail.of(law.rvs((50, 40_000), random_state=0)).unseen(3 / chance)
    assert abs(found.mean() - truth) < 4 * stats.sem(found)


@pytest.mark.parametrize(("sign", "shape"), [(1, (4, 1000)), (-1, (512, 4))])
def test_intervals_cover_with_an_infinite_variance(sign, shape):
    x, truth = sign * pareto(2 / 3, 0.6, *shape, 400), sign * 3
    assert np.mean(covers(diagnostics.mean_estimate(x), truth)) > 0.95 - 4 * np.sqrt(0.0475 / 400)
    plain = jaxmc.Estimate(x.mean((0, 1)), diagnostics.mcse(x), None)
    assert np.mean(covers(plain, truth)) < 0.85


def test_light_tails_keep_their_errors():
    x = ar1(1, 0.5, 4, 1000, 100)
    draws = np.stack([x, x**2, x > 2, x + 50 * (x > 2)], axis=-1)
    estimate = diagnostics.mean_estimate(draws)
    assert estimate.status == Status.OK
    factors = estimate.stderr / diagnostics.mcse(draws)
    assert np.mean(factors[:, :3] > 1.2) < 0.02
    assert factors[:, 3].max() < 3  # a far cluster fits a heavy shape, but hides nothing


def test_draws_with_no_mean_are_doubted_under_jit_too():
    batch = np.stack([pareto(k, 0.0, 4, 1000) for k in (0.1, 1.5)]).astype(np.float32)
    traced = quick_jit(jax.vmap(diagnostics.mean_estimate))(batch)
    plain = list(map(diagnostics.mean_estimate, batch))
    assert traced.status.tolist() == [x.status for x in plain] == [Status.OK, Status.UNRELIABLE]
    np.testing.assert_allclose(traced.stderr, [x.stderr for x in plain], rtol=1e-3)


@pytest.mark.parametrize("method", [density.ecdf, density.quantile])
def test_a_weighted_law_is_doubted_if_its_weights_are_heavy(method):
    x = ar1(2, 0.0, 1, 4000)[0]
    assert method(x, 0.5, log_weights=x / 2).status == Status.OK
    with pytest.warns(SamplingWarning, match="heavy tail"):
        assert method(x, 0.5, log_weights=0.495 * x**2).status == Status.UNRELIABLE
    with pytest.warns(SamplingWarning, match="heavy tail"):
        density.kde(x, bandwidth=1.0, log_weights=0.495 * x**2)
