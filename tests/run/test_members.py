"""Results that come out of `vmap`: each member is run, judged, stored and continued apart."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Status, approx, diagnostics, smc
from jaxmc.run import members
from tests.run.targets import KEY
from tests.run.test_accelerator import accelerator

# Each member is a normal law. They lie far apart, so any pooling shows. One has bad data.
MEANS, SCALE = np.array([[0.0, 1], [10, 11], [np.nan, 0], [30, 31]], np.float32), np.float32(2)
KEYS, GOOD, START = jax.random.split(KEY, 4), [0, 1, 3], {"a": 0.0, "b": 0.0}
EXPECTED = [Status.OK, Status.OK, Status.BAD_START, Status.OK]


def logdensity(p, mean, scale):
    return -0.5 * jnp.sum(((jnp.stack([p["a"], p["b"]]) - mean) / scale) ** 2)


def fit(key, mean, **options):
    return jaxmc.sample(key, jaxmc.Target(logdensity, mean, SCALE), START, **options)


fit_all = jax.jit(jax.vmap(fit))


@pytest.fixture(scope="module")
def batch():
    return fit_all(KEYS, MEANS)


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    jax.tree.map(np.testing.assert_array_equal, one, other)


def assert_right(estimate, truth):
    value, stderr = (np.asarray(x)[GOOD] for x in (estimate.value, estimate.stderr))
    assert np.all(abs(value - truth) < 4 * stderr + 1e-4)
    assert np.all(stderr < 0.1 + abs(truth) / 4)


def test_each_member_has_its_own_status_and_estimate(batch):
    assert batch.batch_shape == (4,)
    assert batch[0].batch_shape == ()
    assert repr(batch) == "Result(batch_shape=(4,), each 4 chains of 1,000 draws by NUTS)"
    assert list(batch.status) == [member.status for member in batch] == EXPECTED
    assert list(jax.jit(lambda x: x.status)(batch)) == EXPECTED
    for estimate in batch.estimate(lambda p: p["a"]), jax.jit(estimate_of_a)(batch):
        assert estimate.batch_shape == (4,)
        assert list(estimate.status) == EXPECTED
        assert_right(estimate, MEANS[GOOD, 0])
        assert np.isnan(estimate[2].value)
    assert estimate[1].interval()[0] == estimate.interval()[0][1]


def estimate_of_a(result):
    return result.estimate(lambda p: p["a"])


def test_indexing(batch):
    assert batch[-1].draws["a"].shape == (4, 1000)
    assert list(batch[batch.status == Status.OK].status) == [Status.OK] * 3
    assert_same(batch[1:3].draws, jax.tree.map(lambda x: x[1:3], batch.draws))
    assert_same(jax.jit(lambda x, i: x[i].draws)(batch, 1), batch[1].draws)
    assert_same(pickle.loads(pickle.dumps(batch.estimate())), batch.estimate())
    for index in 4, (0, 0):
        with pytest.raises(IndexError):
            batch[index]
    with pytest.raises(TypeError, match="not a batch"):
        batch[0][0]


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
@pytest.mark.parametrize(
    "diagnostic",
    [
        *map(vars(diagnostics).get, ["rhat", "ess", "mcse", "bfmi", "mean_estimate", "burn_in"]),
        *map(vars(diagnostics).get, ["batch_means", "thinned_mean", "stationarity_test"]),
        *map(vars(diagnostics).get, ["autocorrelation", "integrated_time", "exponential_time"]),
        functools.partial(diagnostics.nested_rhat, num_superchains=2),
        functools.partial(diagnostics.nested_rhat_threshold, num_superchains=2),
        functools.partial(diagnostics.subsample, lambda p: p["a"].std()),
        lambda result: diagnostics.check_mixing(result).crossings,
        lambda result: diagnostics.summary(result).q95,
    ],
)
def test_a_diagnostic_keeps_the_axis_of_the_batch(batch, diagnostic):
    found = diagnostic(batch)
    for i in GOOD:
        assert_same(jax.tree.map(lambda x, i=i: x[i], found), diagnostic(batch[i]))


def test_the_summary_says_which_failed(batch):
    table = batch.summary()
    assert table.mean.shape == (4, 2)
    assert_same(table["b"].mean, table.mean[:, 1])
    assert table[1].to_text() == batch[1].summary().to_text()
    assert table.to_dict()["mean"][3, "a"] == table.mean[3, 0]
    lines = table.to_text().splitlines()
    assert lines[1].split()[:2] == ["[2]", "BAD_START"]
    assert "3 of 4 members are OK" in table._repr_html_()
    assert "2 are not shown" in table.to_text(max_rows=2)
    (sentence,) = batch.warnings
    assert sentence.startswith("Member [2]: The run failed")


def test_warnings_name_their_members(batch):
    with pytest.warns(jaxmc.SamplingWarning, match=r"Member \[0\], and likewise \[1\]: An event"):
        batch[np.array(GOOD)].estimate(lambda p: p["a"] > 29)


def test_sensitivity_by_name(batch):
    slope = jaxmc.sensitivity(lambda p: p["a"] ** 2, batch, wrt="scale")
    assert list(slope.status) == EXPECTED
    assert list(slope.value) == ["scale"]
    assert_right(slope.replace(value=slope.value["scale"], stderr=slope.stderr["scale"]), 2 * SCALE)


def test_what_needs_one_member_says_so(batch):
    for function in (
        jaxmc.plot.trace,
        jaxmc.plot.energy,
        lambda result: jaxmc.interop.predict(KEY, result, lambda key, p: p),
        lambda result: jaxmc.diff.log_normalizer(result[0].target, result),
        lambda result: jaxmc.stream(KEY, lambda p: p, result.target, result, num_draws=64),
    ):
        with pytest.raises(ValueError, match=r"Pick a member, as in results\[0\]"):
            function(batch)


def test_arviz_gets_a_dimension_for_the_members(batch):
    arviz = pytest.importorskip("arviz")
    data = batch.to_arviz(observed=MEANS)
    assert data.posterior["a"].dims == data.sample_stats["lp"].dims == ("chain", "draw", "member")
    assert_same(data.posterior["a"].sel(member=3).values, np.asarray(batch.draws["a"][3]))
    assert_same(data.observed_data["y"].values, MEANS)
    theirs = arviz.rhat(data.posterior.sel(member=GOOD))["a"].values
    np.testing.assert_allclose(theirs, diagnostics.rhat(batch)["a"][GOOD], rtol=1e-6)


def test_two_axes(batch, tmp_path):
    square = jax.tree.map(lambda x: x.reshape(2, 2, *x.shape[1:]), batch)
    assert square[1].batch_shape == (2,)
    assert square[1, 0].status == square.status[1, 0] == Status.BAD_START
    assert square.warnings[0].startswith("Member [1, 0]:")
    assert_same(diagnostics.ess(square)["a"].ravel(), diagnostics.ess(batch)["a"])
    square.save(tmp_path / "square")
    assert_same(jaxmc.load(tmp_path / "square").draws, square.draws)
    pytest.importorskip("arviz")
    mean = square.to_arviz().posterior["a"].sel(member_0=0, member_1=1).mean()
    assert abs(mean - 10) < 0.2


def test_saving_and_going_on(batch, tmp_path):
    batch.save(path := tmp_path / "batch")
    loaded = jaxmc.load(path, jaxmc.Target(logdensity, MEANS, SCALE))  # the scale is shared
    assert_same(loaded, batch)
    assert list(loaded.status) == EXPECTED
    with pytest.raises(ValueError, match="another target"):
        jaxmc.load(path, jaxmc.Target(logdensity, MEANS[::-1], SCALE))
    with pytest.raises(ValueError, match=r"put the axes \(4,\) in front"):
        jaxmc.load(path, jaxmc.Target(logdensity, MEANS[:3], SCALE))
    with pytest.raises(ValueError, match="without its target"):
        jaxmc.sample(KEY, batch.target, jaxmc.load(path))

    with pytest.warns(jaxmc.SamplingWarning, match=r"^Member \[2\]:"):
        more = jaxmc.sample(KEY, loaded.target, loaded, num_draws=500)
    assert_same(more.kernel, batch.kernel)
    assert_right(estimate_of_a(more), MEANS[GOOD, 0])
    first, second = (more.draws["a"][i].ravel() for i in (0, 1))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.2  # one key gave each its own

    moved = jaxmc.Target(logdensity, np.nan_to_num(MEANS) + 1, SCALE)
    assert_right(estimate_of_a(jaxmc.sample(KEYS, moved, batch)), MEANS[GOOD, 0] + 1)


def test_data_in_a_closure_stay_with_their_member():
    def fit(key, mean):
        target = jaxmc.Target(lambda x, scale: -0.5 * ((x - mean) / scale) ** 2, SCALE)
        return jaxmc.sample(key, target, mean, jaxmc.mcmc.MALA(3.0), num_warmup=0)

    batch = jax.vmap(fit)(KEYS[:2], MEANS[:2, 0])
    slope = jaxmc.sensitivity(lambda x: (x - 10) ** 2, batch[1], wrt="scale")
    assert abs(slope.value["scale"] - 2 * SCALE) < 4 * slope.stderr["scale"] + 1e-3
    more = jaxmc.sample(KEY, batch.target, batch).estimate()
    assert np.all(abs(more.value - MEANS[:2, 0]) < 4 * more.stderr)


def test_a_members_draws_do_not_depend_on_the_others(batch, monkeypatch):
    monkeypatch.setattr(members, "_TURNS", 1)  # so that several share a call, and two calls overlap
    order = np.array([3, 3, 0, 1, 2])
    assert_same(fit_all(KEYS[order], MEANS[order]).draws, batch[order].draws)


def test_two_maps_and_a_derivative(x64):
    def second_moment(key, scale):
        target = jaxmc.Target(lambda x, scale: -0.5 * (x / scale) ** 2, scale)
        return jaxmc.expectation(key, jnp.square, target, 0.0, kernel, num_warmup=0)

    scales, kernel = np.array([[1, 1.1], [1.2, 1.3]]), jaxmc.mcmc.MALA(1.0)
    slopes = jax.vmap(jax.vmap(jax.grad(second_moment, 1)))(KEYS.reshape(2, 2), scales)
    np.testing.assert_allclose(slopes, 2 * scales, rtol=4 * (2 / 1000) ** 0.5)


def test_a_short_run_stays_in_its_program_and_a_huge_batch_is_refused():
    def text(count, num_draws):
        run = functools.partial(fit, kernel=jaxmc.mcmc.MALA(1.0), num_warmup=0, num_draws=num_draws)
        means = jax.ShapeDtypeStruct((count, 2), np.float32)
        return jax.jit(jax.vmap(run, (None, 0))).lower(KEY, means).as_text()

    assert "callback" not in text(4, 10)
    assert "callback" in text(4, 1000)
    with pytest.raises(ValueError, match="The results of 100,000,000 runs"):
        text(10**8, 1000)


def test_an_accelerator_keeps_the_members_apart_in_one_program():
    def fit(key, mean):
        target = jaxmc.Target(lambda *args: logdensity(*args), mean, SCALE)
        return jaxmc.sample(key, target, START, num_draws=300, reparameterize=False)

    with accelerator():
        program = jax.jit(jax.vmap(fit)).lower(KEYS, MEANS)
    assert "callback" not in program.as_text()
    run = program.compile()
    batch, other = run(KEYS, MEANS), run(KEYS, np.nan_to_num(MEANS) * [[1], [1e3], [1], [1]])
    assert list(batch.status) == EXPECTED
    assert batch.warmup.num_steps[2] == 0
    assert_right(estimate_of_a(batch), MEANS[GOOD, 0])
    assert_same(batch[::3].draws, other[::3].draws)


def test_particles_and_fits():
    prior = jaxmc.exact.MultivariateNormal(np.zeros(1), np.eye(1))
    data = np.array([-2, 2, np.nan], np.float32)

    def tempered(y):
        return smc.tempered(KEY, prior, lambda x: -0.5 * (x[0] - y) ** 2, 500)

    def laplace(y):
        return approx.laplace(KEY, lambda x: -0.5 * (x[0] ** 2 + (x[0] - y) ** 2), np.zeros(1))

    particles, fits = jax.vmap(tempered)(data), jax.vmap(laplace)(data)
    for batch in particles, fits:
        assert batch.batch_shape == (3,)
        assert [member.status == Status.OK for member in batch] == [True, True, False]
    for means in particles.mean(), fits.location, fits[:2].sample(KEY, 500).mean(1):
        np.testing.assert_allclose(means[:2, 0], [-1, 1], atol=4 * (0.5 / 250) ** 0.5)
    np.testing.assert_allclose(fits[1].metric.variances, 0.5, rtol=1e-3)
    assert fits.log_evidence[1].value == fits[1].log_evidence.value
    with pytest.raises(ValueError, match="Pick a member"):
        fits.log_prob(np.zeros(1))
