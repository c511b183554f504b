"""The ArviZ bridge, against whichever ArviZ is installed."""

import sys
import warnings
from types import SimpleNamespace as Info

import arviz
import jax
import numpy as np
import pytest

import jaxmc
from jaxmc import interop
from tests.diagnostics.chains import ar1, fake_result
from tests.interop.runs import nuts_result
from tests.run.targets import KEY

X = ar1(0, 0.0, 2, 10, 3)


def test_arviz_judges_a_real_run_as_we_do():
    result = nuts_result()
    data, row = result.to_arviz(), result.summary()["rate"]
    np.testing.assert_array_equal(data.posterior["shares"], result.draws["shares"])
    assert float(arviz.ess(data)["rate"]) == pytest.approx(row.ess_bulk, rel=1e-4)
    assert float(arviz.rhat(data)["rate"]) == pytest.approx(row.rhat, rel=1e-4)
    fields = {
        "lp": result.info.logdensity,
        "acceptance_rate": result.info.acceptance,
        "energy": result.info.energy,
        "n_steps": result.info.num_steps,
        "tree_depth": result.info.depth,
        "diverging": result.info.divergent,
        "reached_max_treedepth": result.info.saturated,
        "step_size": result.kernel.step_size,
    }
    assert set(data.sample_stats.data_vars) == set(fields)
    for name, value in fields.items():
        assert data.sample_stats[name].dims == ("chain", "draw")
        np.testing.assert_array_equal(data.sample_stats[name], value)
    assert data.sample_stats["diverging"].dtype == bool
    arviz.bfmi(data)


def test_names_dimensions_and_types():
    draws = {"a/b": X, "<b>": {"k": X[..., 0] > 0}}
    data = interop.to_arviz(draws, dims={"a/b": ["site"]}, coords={"site": list("pqr")})
    np.testing.assert_array_equal(data.posterior["a.b"].sel(site="q"), X[..., 1])
    assert data.posterior["<b>.k"].dtype == bool


def test_walkers_are_not_chains_and_many_short_chains_are_no_mistake():
    with warnings.catch_warnings(action="error"):
        data = interop.to_arviz(fake_result(ar1(1, 0.0, 5, 2, 8, 3), has_walkers=True))
    assert dict(data.posterior["x"].sizes) == {"chain": 5, "draw": 2, "walker": 8, "x_dim_0": 3}


def test_a_fit_and_its_draws_are_one_chain():
    fit = jaxmc.approx.laplace(KEY, lambda x: -0.5 * x @ x, np.ones(3))
    with pytest.warns(UserWarning, match="one chain of 4,000"):
        np.testing.assert_array_equal(interop.to_arviz(fit.draws).posterior["x"], fit.draws[None])
    with warnings.catch_warnings(action="error"):
        for draws in fit, {"x": fit.draws, "y": fit.draws[:, 0]}:
            np.testing.assert_array_equal(interop.to_arviz(draws).posterior["x"], fit.draws[None])
        for axes, shape in (["site"], (1, 4000, 3)), ([], (4000, 3)):
            assert interop.to_arviz(fit.draws, dims={"x": axes}).posterior["x"].shape == shape
    both = interop.to_arviz(jax.tree.map(lambda x: np.stack([x, x]), fit)).posterior
    assert (both.sizes["chain"], both.sizes["member"]) == (1, 2)


def test_particles_are_resampled_by_their_weights():
    particles = jaxmc.smc.Particles(np.arange(4.0), np.log([0.5, 1e-30, 0.25, 0.25]), 0, 0)
    np.testing.assert_array_equal(interop.to_arviz(particles).posterior["x"], [[0, 0, 2, 3]])


def test_nested_reports_give_every_divergence_and_no_partial_statistic():
    level, flags = X[..., 0], X > 1
    ladder = Info(energy=X, divergent=flags)
    single = Info(energy=level, divergent=level < -1)
    stats = interop.to_arviz(fake_result(X, logdensity=level, parts=(ladder, single))).sample_stats
    assert set(stats.data_vars) == {"lp", "diverging"}
    np.testing.assert_array_equal(stats["diverging"], flags.any(axis=2) | (level < -1))
    assert "energy" in interop.to_arviz(fake_result(X, parts=(single,))).sample_stats.data_vars
    assert "energy" not in interop.to_arviz(fake_result(X, parts=(ladder,))).sample_stats.data_vars


@pytest.mark.parametrize(
    ("draws", "dims", "message"),
    [
        ({"draw": X}, None, "name is taken"),
        ({"a/b": X, "a": {"b": X}}, None, "name is taken"),
        ({"a": X}, {"b": ["site"]}, "variables are"),
        ({"a": X}, {"a": ["row", "column"]}, "each axis"),
    ],
)
def test_bad_input(draws, dims, message):
    with pytest.raises(ValueError, match=message):
        interop.to_arviz(draws, dims=dims)


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ModuleNotFoundError, match=r"jaxmc\[arviz\]"):
        interop.to_arviz(X)
