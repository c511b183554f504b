"""Log likelihoods, predictions and enumeration, against closed forms and sums by hand."""

import functools
import itertools

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jaxmc
from jaxmc.interop import checking, from_numpyro, predict
from tests.run.targets import KEY, assert_mean

X, Y = np.linspace(-1, 2, 12), np.random.default_rng(0).normal(size=12) + np.linspace(-1, 2, 12)
WALK = {"kernel": jaxmc.mcmc.RandomWalk(0.5), "num_warmup": 0, "num_draws": 2000}


def slope_given(x, y):
    """The posterior mean and variance of `line`."""
    return x @ y / (1 + x @ x), 1 / (1 + x @ x)


def exact_loo():
    fits = np.array([slope_given(np.delete(X, i), np.delete(Y, i)) for i in range(len(X))])
    return stats.norm.logpdf(Y, X * fits[:, 0], np.sqrt(1 + X**2 * fits[:, 1])).sum()


def elpd(data):
    found = arviz.loo(data)
    return found.elpd if hasattr(found, "elpd") else found.elpd_loo


def assert_predictions(result, drawn, x):
    mean, variance = slope_given(X, Y)
    replicas = result.replace(draws=drawn)
    assert_mean(replicas, lambda y: y, x * mean)
    assert_mean(replicas, lambda y: (y - x * mean) ** 2, 1 + x**2 * variance)


def line(x, y=None):
    slope = numpyro.sample("slope", dist.Normal())
    numpyro.factor("nothing", 0.0)
    numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", slope * x)), obs=y)


@functools.cache
def fitted():
    return jaxmc.sample(KEY, *from_numpyro(line, X, Y), **WALK)


def test_loo_works_at_once():
    data = fitted().to_arviz(predictive=predict(KEY, fitted()))
    assert set(data.posterior) == {"slope", "mean"} and set(data.log_likelihood) == {"y"}
    np.testing.assert_allclose(data.observed_data["y"], Y, rtol=1e-6)
    assert data.posterior_predictive["y"].dims == data.log_likelihood["y"].dims
    in_sample = np.log(np.exp(data.log_likelihood["y"].values).mean((0, 1))).sum()
    assert abs(elpd(data) - exact_loo()) < 0.1 < abs(in_sample - exact_loo())


def test_a_large_group_is_left_out_unless_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(checking, "_MOST_UNASKED", 1000)
    with pytest.warns(UserWarning, match="leaves out"):
        assert not hasattr(fitted().to_arviz(), "log_likelihood")
        assert hasattr(fitted().to_arviz(log_likelihood=True), "log_likelihood")


@pytest.mark.filterwarnings("ignore:The chains disagree")
@pytest.mark.parametrize("law", [stats.norm, jax.scipy.stats.norm])
def test_a_plain_density_and_walkers_with_a_pointwise_function(law):
    target = jaxmc.Target(lambda b, x, y: -0.5 * (b**2 + jnp.sum((y - b * x) ** 2)), X, Y)
    result = jaxmc.sample(KEY, target, 0.0, jaxmc.ensemble.Stretch(8), num_draws=300, num_chains=2)
    data = result.to_arviz(log_likelihood=lambda b, x, y: law.logpdf(y, b * x), observed=Y)
    assert data.log_likelihood["y"].shape == (2, 300 * 8, 12)
    assert abs(elpd(data) - exact_loo()) < 0.2
    drawn = predict(KEY, result, lambda key, b, x: b * x + jax.random.normal(key, x.shape), X[:3])
    assert drawn.shape == (2, 300, 8, 3)
    assert_predictions(result, drawn, X[:3])


def test_predictions_at_the_fitted_data_and_at_new_data():
    assert_predictions(fitted(), predict(KEY, fitted())["y"], X)
    new = np.array([-5.0, 8.0])
    drawn = predict(KEY, fitted(), new)
    assert_predictions(fitted(), drawn["y"], new)
    with pytest.raises(AssertionError):  # the mean lacks the noise
        assert_predictions(fitted(), drawn["mean"], new)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: predict(KEY, r.replace(draws={"other": r.draws["slope"]})), "keep left"),
        (lambda r: predict(KEY, r.replace(target=None)), "simulate"),
        (lambda r: predict(KEY, r.draws), "what sample returned"),
        (lambda r: r.replace(target=None).to_arviz(log_likelihood=True), "pass a function"),
        (lambda r: r.to_arviz(log_likelihood=lambda p: p["slope"]), "not their sum"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(fitted())


def switched(y):
    """One switch for all the observations, and one for each."""
    gap = numpyro.sample("gap", dist.LogNormal())
    numpyro.deterministic("twice", 2 * gap)
    shared = numpyro.sample("shared", dist.Bernoulli(0.3))
    with numpyro.plate("rows", len(y)):
        own = numpyro.sample("own", dist.Bernoulli(0.4))
        mean = numpyro.deterministic("mean", 2 * shared + gap * own)
        numpyro.sample("y", dist.Normal(mean), obs=y)


def by_switch(gap, y):
    """The log of p(shared, y | gap), for each value of `shared` along the last axis."""
    offsets = y[:, None] - np.array([0, 2])
    each = 0.6 * stats.norm.pdf(offsets) + 0.4 * stats.norm.pdf(offsets - gap[..., None, None])
    return np.log([0.7, 0.3]) + np.log(each).sum(-2)


def test_discrete_sites_are_summed_out():
    y, grid = np.array([0.5, 2.5, 1.0, 3.0]), np.exp(np.linspace(-5, 3, 400))
    result = jaxmc.sample(KEY, *from_numpyro(switched, y), **WALK | {"num_warmup": 50})
    joint = special.softmax(by_switch(grid, y) + stats.norm.logpdf(np.log(grid))[:, None])
    assert_mean(result, lambda p: p["gap"], grid @ joint.sum(1))

    data, gaps = result.to_arviz(), np.asarray(result.draws["gap"], float)
    assert set(data.posterior) == {"gap", "twice"}
    whole = special.logsumexp(by_switch(gaps, y), -1)
    for i in range(len(y)):
        rest = special.logsumexp(by_switch(gaps, np.delete(y, i)), -1)
        np.testing.assert_allclose(data.log_likelihood["y"][..., i], whole - rest, atol=1e-4)

    drawn = result.replace(draws=predict(KEY, result))
    assert_mean(drawn, lambda p: p["shared"], joint[:, 1].sum())
    assert_mean(drawn, lambda p: p["own"], 0.4)


def test_a_hidden_markov_chain_is_summed_out():
    moves, y = np.array([[0.9, 0.1], [0.3, 0.7]]), Y[:5]

    def model(y):
        gap = numpyro.sample("gap", dist.Normal())

        def step(state, seen):
            state = numpyro.sample("state", dist.Categorical(jnp.asarray(moves)[state]))
            numpyro.sample("y", dist.Normal(gap * state), obs=seen)
            return state, None

        scan(step, 0, y)

    paths = np.array(list(itertools.product([0, 1], repeat=5)))
    prior = np.log(moves[np.pad(paths, ((0, 0), (1, 0)))[:, :-1], paths]).sum(1)
    exact = special.logsumexp(prior + stats.norm.logpdf(y, 1.5 * paths).sum(1))
    target, position = from_numpyro(model, y)
    assert list(position) == ["gap"]
    np.testing.assert_allclose(target({"gap": 1.5}), exact + stats.norm.logpdf(1.5), rtol=1e-5)
    result = jaxmc.sample(KEY, target, position, **WALK | {"num_warmup": 50})
    with pytest.warns(UserWarning, match="inside scan"):
        assert not hasattr(result.to_arviz(), "log_likelihood")
    assert predict(KEY, result)["y"].shape == (4, 2000, 5)


def test_new_data_must_keep_the_fitted_groups():
    def model(groups, size):
        with numpyro.plate("groups", size):
            effects = numpyro.sample("effects", dist.Normal())
        numpyro.sample("y", dist.Normal(effects[groups]), obs=jnp.zeros(len(groups)))

    result = jaxmc.sample(KEY, *from_numpyro(model, np.array([0, 1]), 2), **WALK)
    assert predict(KEY, result, np.array([1, 1, 0]), 2)["y"].shape == (4, 2000, 3)
    with pytest.raises(ValueError, match="'effects' was fitted"):
        predict(KEY, result, np.array([2]), 3)
    part = result.replace(draws={"effects": result.draws["effects"][..., :1]})
    assert not hasattr(part.to_arviz(), "log_likelihood")


def test_a_missing_plate_is_named():
    def mixture(y):
        switch = numpyro.sample("switch", dist.Bernoulli(0.5).expand([len(y)]))
        numpyro.sample("y", dist.Normal(numpyro.sample("gap", dist.Normal()) * switch), obs=y)

    def column(y):
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=y[:, None])

    with pytest.raises(ValueError, match=r"Missing a plate .* 'switch'"):
        from_numpyro(mixture, Y)
    with pytest.warns(UserWarning, match=r"Missing a plate .* 'y'"):
        from_numpyro(column, Y)


def test_predictions_warn_of_latents_that_the_new_data_move_and_of_factors():
    def model(x, w, tilt):
        slope = numpyro.sample("slope", dist.Normal(x))
        numpyro.factor("tilt", tilt * slope)
        numpyro.sample("y", dist.Normal(slope * w), obs=0.0)

    result = fitted().replace(target=from_numpyro(model, 0.0, 1.0, 0.0)[0])
    predict(KEY, result, 0.0, 2.0, 0.0)
    with pytest.warns(jaxmc.SamplingWarning, match=r"variables \['slope'\] depend"):
        predict(KEY, result, 1.0, 1.0, 0.0)
    with pytest.warns(jaxmc.SamplingWarning, match=r"ignore the terms \['tilt'\]"):
        predict(KEY, result, 0.0, 1.0, 1.0)


def test_a_support_that_a_discrete_site_moves_is_refused():
    def model():
        numpyro.sample("x", dist.Uniform(0, 1.0 + numpyro.sample("z", dist.Bernoulli(0.5))))

    with pytest.raises(ValueError, match="support of 'x'"):
        from_numpyro(model)
