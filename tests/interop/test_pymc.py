"""The PyMC bridge, against PyMC's own log density and conjugate posteriors."""

import functools
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from jaxmc.interop import from_pymc, predict
from jaxmc.interop.special import betainc, erfcx
from tests.interop.test_checking import X, Y, assert_predictions, elpd, exact_loo, slope_given
from tests.run.targets import KEY, assert_mean

pm = pytest.importorskip("pymc")
pt = pm.pytensorf.pt


def line():
    with pm.Model(coords={"day": np.arange(12) + 100}) as model:
        x, y = pm.Data("x", X, dims="day"), pm.Data("seen", Y, dims="day")
        mean = pm.Deterministic("mean", pm.Normal("slope") * x, dims="day")
        pm.Normal("y", mean, observed=y, dims="day")
    return model


@functools.cache
def fitted():
    return jaxmc.sample(KEY, *from_pymc(line()))


def many_supports():
    with pm.Model(coords={"kind": list("abc")}) as model:
        scale = pm.HalfNormal("scale", initval=3.0)
        top = pm.Uniform("top", pm.Data("low", 1.0), 2 + scale)
        pm.TruncatedNormal("below", upper=top, shape=2)
        shares = pm.Dirichlet("shares", np.arange(1.0, 4), dims="kind")
        effects = pm.ZeroSumNormal("effects", scale, dims="kind")
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", transform=ordered, initval=np.arange(3.0), dims="kind")
        factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        pm.Potential("tilt", -(top**2))
        pm.NormalMixture("y", shares, means, observed=Y)
        pm.MvNormal("pairs", chol=factor, observed=Y.reshape(6, 2))
        pm.Poisson("counts", pm.math.exp(effects[pm.Data("index", [0, 2])]), observed=[1, 4])
    return model


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-9), (False, 1e-4)])
def test_the_density_and_the_maps_equal_pymcs(x64, tolerance):
    model, rng = many_supports(), np.random.default_rng(0)
    point = {k: rng.normal(size=x.shape) / 2 for k, x in model.initial_point().items()}
    free = {x.name: point[model.rvs_to_values[x].name] for x in model.free_RVs}
    outputs = [model.logp(), *model.replace_rvs_by_values(model.free_RVs)]
    level, *values = model.compile_fn(outputs, mode="FAST_COMPILE")(point)
    with jax.enable_x64(x64):
        target, start = from_pymc(model)
        ours = jax.jit(lambda t, z: (t.unconstrained()(z), t.constrain(z)))(target, free)
        back, outside = target.unconstrain(ours[1]), target(start | {"means": -start["means"]})
    assert start["scale"] == 3 and outside == -np.inf
    assert set(target.constraints) == {"scale", "shares", "effects", "means", "factor"}
    check = functools.partial(np.testing.assert_allclose, rtol=tolerance, atol=tolerance)
    jax.tree.map(check, (*ours, back), (level, dict(zip(free, values, strict=True)), free))


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-12), (False, 1e-5)])
def test_erfcx_equals_scipys(x64, tolerance):
    x = np.array([-4, 0, 0.5, 4.9, 5.1, 19.9, 20.1, 1e6])
    with jax.enable_x64(x64):
        np.testing.assert_allclose(erfcx(x), special.erfcx(x), rtol=tolerance)


def test_arviz_has_the_models_names_and_loo_works():
    assert_mean(fitted(), lambda p: p["slope"], slope_given(X, Y)[0])
    data = fitted().to_arviz()
    assert data.posterior["mean"].dims == data.log_likelihood["y"].dims == ("chain", "draw", "day")
    np.testing.assert_allclose(data.observed_data["y"].sel(day=103), Y[3], rtol=1e-6)
    assert abs(elpd(data) - exact_loo()) < 0.1


def test_the_data_have_sensitivities():
    found = jaxmc.sensitivity(lambda p: p["slope"], fitted())
    error = abs(found.value[0]["seen"] - X / (1 + X @ X))
    assert np.all(error < 4 * found.stderr[0]["seen"] + 1e-4)


def test_predictions_at_the_fitted_data_and_at_new_data():
    same = predict(KEY, fitted())["y"]
    assert_predictions(fitted(), same, X)
    assert np.array_equal(same, predict(KEY, fitted())["y"])
    new = np.array([-5.0, 8.0])
    assert_predictions(fitted(), predict(KEY, fitted(), x=new)["y"], new)
    with pytest.raises(ValueError, match=r"no pm\.Data named 'z'"):
        predict(KEY, fitted(), z=new)


def test_new_data_compile_nothing_and_leave_the_old_target_alone():
    model = line()
    old, start = from_pymc(model)
    pm.set_data({"seen": Y + 1}, model)
    new, _ = from_pymc(model)
    assert jax.tree.structure(old) == jax.tree.structure(new)
    np.testing.assert_allclose(old(start) - new(start), Y.sum() + 6, rtol=1e-5)


def test_missing_values_are_sampled_and_a_count_may_set_a_shape():
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        mean = pm.Normal("mean", shape=(pm.Data("size", np.array(2)),)).sum()
        pm.Normal("y", mean + pm.math.ones((model["size"],)).sum(), observed=[3.0, np.nan])
    result = jaxmc.sample(KEY, *from_pymc(model))
    assert_mean(result, lambda p: p["y_unobserved"], 2 + 2 / 3)
    assert np.all(result.to_arviz().posterior["y"][..., 0] == 3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.Poisson("n", 3), "'n' is discrete"),
        (lambda: pm.Normal("y", observed=1.0), "no free"),
        (
            lambda: pm.Normal("y", pm.Normal("m"), observed=pm.Minibatch(Y, batch_size=2)),
            "y is random",
        ),
    ],
)
def test_bad_models(build, message):
    with pm.Model() as model:
        build()
    with pytest.raises(ValueError, match=message):
        from_pymc(model)


@pytest.mark.parametrize("index", [3, -4])
@pytest.mark.parametrize(
    "use",
    [
        lambda x, i: pm.Normal("y", x[pm.Data("i", i)], observed=[0.0, 1.0]),
        lambda x, i: pm.Potential("p", pt.zeros(3)[pm.Data("i", i)].inc(x[:2]).prod()),
        lambda x, i: pm.Deterministic("d", pt.outer(x, x)[:, pm.Data("i", i)]),
    ],
)
def test_an_index_outside_its_array_is_refused(use, index):
    with pm.Model() as model:
        use(pm.Normal("x", shape=3), [-3, 2])
    from_pymc(model)
    pm.set_data({"i": [0, index]}, model)
    with pytest.raises(ValueError, match=f"index {index} is out of bounds"):
        from_pymc(model)


def test_an_index_or_an_assertion_that_fails_later_gives_nan():
    from pytensor.raise_op import Assert

    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("table", pt.as_tensor(np.arange(6.0).reshape(2, 3))[1, x.astype("int64")])
        pm.Potential("checked", Assert("too low")(x, x > -2))
    target, _ = from_pymc(model)
    np.testing.assert_allclose(target({"x": 2.5}), stats.norm.logpdf(2.5) + 5 + 2.5, rtol=1e-6)
    assert np.isnan(target({"x": 3.5})) and np.isnan(target({"x": -2.5}))


def with_draws(model):
    """A result of the model whose few draws are all at the start."""
    target, start = from_pymc(model)
    draws = jax.tree.map(lambda x: np.broadcast_to(x, (1, 2, *x.shape)), start)
    state = fitted().state.replace(position=jax.tree.map(lambda x: x[None], start))
    return fitted().replace(target=target, draws=draws, state=state)


def test_predictions_warn_of_latents_that_the_new_data_move_and_of_potentials():
    with pm.Model() as model:
        x, w = pm.Data("x", X[:, None]), pm.Data("w", X[:, None])
        latent = pm.Normal("latent", x @ pm.Normal("a", shape=x.shape[1]))
        y = pm.Normal("y", latent + w @ pm.Normal("b", shape=w.shape[1]), observed=Y)
    result = with_draws(model)
    predict(KEY, result, x=X[:, None], w=-X[:, None])
    with pytest.warns(jaxmc.SamplingWarning, match=r"variables \['latent'\] depend"):
        predict(KEY, result, x=-X[:, None])
    pm.Potential("tilt", y.sum(), model=model)
    with pytest.warns(jaxmc.SamplingWarning, match=r"ignore the terms \['tilt'\]"):
        predict(KEY, with_draws(model))


def assert_density_equals_pymcs(model):
    rng = np.random.default_rng(0)
    point = {k: rng.normal(size=x.shape) / 2 for k, x in model.initial_point().items()}
    names = {x.name: model.rvs_to_values[x].name for x in model.free_RVs}
    level = model.compile_fn(model.logp(), mode="FAST_COMPILE")
    with jax.enable_x64(True):
        density = jax.jit(jax.value_and_grad(from_pymc(model)[0].unconstrained()))
        value, slopes = jax.device_get(density({k: point[name] for k, name in names.items()}))
    np.testing.assert_allclose(value, level(point), rtol=1e-7)
    for k, name in names.items():
        way = rng.normal(size=point[name].shape)
        up, down = (level(point | {name: point[name] + h * way}) for h in (1e-5, -1e-5))
        np.testing.assert_allclose(np.sum(slopes[k] * way), (up - down) / 2e-5, rtol=1e-5)


def test_a_model_with_named_axes():
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"day": range(12), "kind": list("abc")}) as model:
        x, kind = pmd.Data("x", X, dims="day"), pmd.Data("k", np.arange(12) % 3, dims="day")
        slopes = pmd.ZeroSumNormal("slopes", core_dims="kind")
        mean = pmd.Deterministic("mean", (1 + slopes.isel(kind=kind)) * x)
        pmd.Normal("y", mean, pmd.HalfNormal("noise"), observed=pmd.as_xtensor(Y, dims=("day",)))
    assert_density_equals_pymcs(model)
    result = with_draws(model)
    np.testing.assert_allclose(predict(KEY, result, x=2 * X)["mean"][0, 0], 2 * X, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Scan return signature")  # within PyMC 5
def test_a_cdf_with_free_shapes_has_a_gradient():
    with pm.Model() as model:
        shape, mean = pm.LogNormal("shape", 1), pm.LogNormal("mean")
        pm.HurdleNegativeBinomial("counts", 0.6, mean, shape, observed=[0, 1, 4])
        pm.Censored("y", pm.StudentT.dist(shape, mu=mean), -1, 2, observed=[-1, 0.5, 2])
    assert_density_equals_pymcs(model)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-6), (False, 2e-3)])
def test_the_slopes_of_betainc_equal_differences_of_scipys(x64, tolerance):
    shapes = [0.05, 1, 2, 7.5, 100]
    point = np.reshape(np.meshgrid(shapes, shapes, [0.01, 0.3, 0.5, 0.95]), (3, -1))
    with jax.enable_x64(x64):
        found = jax.jit(jax.vmap(jax.grad(betainc, (0, 1, 2))))(*point)
    for slope, step in zip(found, 1e-6 * np.eye(3)[..., None] * point, strict=True):
        rise = special.betainc(*point + step) - special.betainc(*point - step)
        np.testing.assert_allclose(slope, rise / (2 * step.sum(0)), rtol=tolerance, atol=1e-7)


def test_a_gaussian_process_in_float32_is_told_of_x64():
    with pm.Model() as model:
        covariance = 100 * pm.gp.cov.ExpQuad(1, pm.LogNormal("length"))
        f = pm.gp.Latent(cov_func=covariance).prior("f", X[:, None] / 3)
        pm.Normal("y", f, observed=Y)
    with pytest.warns(jaxmc.SamplingWarning, match="finite at the start in float64.*x64"):
        from_pymc(model)


def test_no_setting_of_jax_changes_until_pymcs_own_samplers_are_imported():
    program = """
import jax, jaxmc, pymc
with pymc.Model() as model:
    pymc.Normal("x")
with jax.enable_x64():
    jaxmc.interop.from_pymc(model)
target, start = jaxmc.interop.from_pymc(model)
assert not jax.config.jax_enable_x64
import pymc.sampling.jax
assert jax.config.jax_enable_x64 and target({"x": 0.5}).dtype == "float64"
"""
    subprocess.run([sys.executable, "-c", program], check=True)
