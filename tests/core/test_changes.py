"""What is changed in place is followed, and what is not changed compiles nothing."""

import functools
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc import mcmc
from jaxmc.core.closures import as_pytree_function
from tests.run.targets import GAUSSIAN, KEY, START, assert_mean, assert_same
from tests.tracing import count_trace

WALK = mcmc.RandomWalk(2.0, metric=[1.0])
SETTINGS = types.SimpleNamespace(centre=0.0)


class Model:
    def __init__(self):
        self.centre, self.fits = np.zeros(1), []

    def logdensity(self, x):
        return -0.5 * jnp.sum((x - self.shifted) ** 2)

    @property
    def shifted(self):
        return self.centre


def by_global(x):
    return x - SETTINGS.centre


def cases():
    """Pairs of a function, and a change in place to what it reads."""
    array, table, model, box = np.zeros(3), pd.DataFrame({"y": [0.0], "z": "a"}), Model(), [0.0]
    masked, mapping, number = np.ma.array([1.0, 2.0], mask=False), {"a": {"b": 0}}, 0.0
    sequence = np.arange(3.0)

    def rebind():
        nonlocal number
        number += 1

    yield lambda x: x - array, lambda: array.fill(array[0] + 1)
    yield lambda x: x - sequence, lambda: np.copyto(sequence, sequence[::-1].copy())
    yield lambda x: x - table["y"].to_numpy(), lambda: table.__setitem__("y", table["y"] + 1)
    yield lambda x: x - box[0], lambda: box.insert(0, 1.0)
    yield lambda x: x - masked.sum(), lambda: masked.__setitem__(0, np.ma.masked)
    yield lambda x, m=mapping: x - m["a"]["b"], lambda: mapping["a"].update(b=1)
    yield jax.vmap(lambda x: x - number), rebind
    yield functools.partial(jnp.subtract, array), lambda: array.fill(7)
    yield model.logdensity, lambda: model.centre.fill(1)
    yield by_global, lambda: setattr(SETTINGS, "centre", SETTINGS.centre + 1)


@pytest.mark.parametrize("index", range(len(list(cases()))))
def test_a_change_in_reach_of_a_function_is_seen(index):
    function, change = list(cases())[index]
    before = as_pytree_function(function)
    jax.eval_shape(before, np.zeros(3))
    assert as_pytree_function(function).function == before.function
    change()
    assert as_pytree_function(function).function != before.function


def test_a_second_fit_follows_the_new_data_and_no_other_change_compiles():
    model, traces = Model(), []

    def logdensity(x):
        count_trace(traces)
        return model.logdensity(x)

    def fit(target):
        model.fits.append(jaxmc.sample(KEY, target, model.centre, WALK, num_warmup=0))
        return model.fits[-1]

    target = jaxmc.Target(logdensity)
    assert_mean(fit(target), None, 0.0)
    count = len(traces)
    fit(target), fit(logdensity)
    assert len(traces) == count
    model.centre += 5
    assert_mean(fit(target), None, 5.0)
    with pytest.warns(jaxmc.SamplingWarning, match="changed since the run"):
        jaxmc.diff.log_normalizer(target, model.fits[0])
    model.centre -= 5
    assert_mean(fit(target), None, 0.0)


def test_simulations_and_laws_follow_it_too():
    shift = np.zeros((), np.float32)
    simulate = lambda key: shift + jax.random.uniform(key)
    law = jaxmc.exact.Inversion(lambda u: shift + u)
    for truth in (0.5, 3.5):
        assert abs(jaxmc.estimate(KEY, simulate, 100).value - truth) < 0.2
        assert abs(law.sample(KEY) - truth) < 0.5
        shift += 3


def test_a_result_keeps_the_data_that_it_was_fitted_to():
    centre = np.zeros(1, np.float32)
    target = jaxmc.Target(lambda x, m: -0.5 * jnp.sum((x - m) ** 2), centre)
    result = jaxmc.sample(KEY, target, np.zeros(1), WALK, num_warmup=0, num_draws=5000)
    centre += 0.5
    assert abs(jaxmc.diff.reweight(jnp.sum, target, result) - 0.5) < 0.1
    assert_mean(jaxmc.sample(KEY, target, result, num_draws=5000), None, 0.5)


def test_a_summary_follows_its_draws():
    result = jaxmc.sample(KEY, GAUSSIAN, START)
    result = result.replace(draws={"x": np.array(result.draws)})
    assert result.summary() is result.summary()
    result.draws["x"] += 50
    assert np.all(result.summary().mean > 49)


def propose(key, x):
    return x + jax.random.normal(key, x.shape)


def test_results_targets_kernels_and_estimates_pickle():
    def copy(value):
        return pickle.loads(pickle.dumps(value))

    result = jaxmc.sample(KEY, GAUSSIAN, START)
    result.summary()
    assert_same(copy(result), result)
    assert jax.tree.structure(copy(result)) == jax.tree.structure(result)
    more = [jaxmc.sample(KEY, r.target, r, num_draws=5).draws for r in (copy(result), result)]
    assert_same(*more)
    assert_same(copy(result.estimate()), result.estimate())
    assert_same(copy(result.summary()).mean, result.summary().mean)
    assert copy(result.status) == jaxmc.Status.OK
    law = jaxmc.density.kde(np.arange(5.0), bandwidth=1.0)
    kernels = [mcmc.Metropolis(propose), mcmc.Independence(law), jaxmc.ensemble.ParallelTempering()]
    models = [jaxmc.models.Pumps(), jaxmc.models.Pumps().target]
    for value in (*kernels, *models, jaxmc.estimate(KEY, jax.random.normal, 10)):
        assert jax.tree.structure(copy(value)) == jax.tree.structure(value)
