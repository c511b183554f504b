import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import jaxmc
from jaxmc import SamplingWarning, Status, integrate
from jaxmc._compiler import noise
from jaxmc.integrate.averaging.blocks import Index, Plan
from tests.integrate.repeats import KEY, agrees, coverage, is_honest, repeat
from tests.tracing import count_trace

TRACES = []


def power_law(shift, scale, power, chance, key):
    count_trace(TRACES)
    u = noise.uniform(key, (2,))
    return {"x": shift + scale * u**power, "event": u[0] < chance}


def run(key=KEY, n=10_001, shift=0.0, scale=1.0, power=1.0, chance=0.5, **options):
    simulate = Partial(power_law, shift, scale, power, chance)
    return jaxmc.estimate(key, simulate, n, block_size=1024, **options)


@pytest.mark.parametrize("shift", [0.0, 1e6])
def test_streaming_matches_numpy_on_the_same_draws(shift):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(10_001))
    draws = jax.jit(jax.vmap(power_law, (None, None, None, None, 0)))(shift, 3.0, 1.0, 0.5, keys)
    result = run(shift=shift, scale=3.0)
    for name, values in draws.items():
        values = np.asarray(values, float)
        assert_allclose(result.value[name], values.mean(0), rtol=2e-7)
        assert_allclose(result.stderr[name], values.std(0, ddof=1) / np.sqrt(10_001), rtol=1e-5)
        assert_allclose(result.ess[name], 10_001, rtol=1e-5)


def test_a_new_key_n_or_parameter_traces_nothing():
    first = run()
    count = len(TRACES)
    assert run(jax.random.PRNGKey(0)).value["event"] == first.value["event"]
    assert run(jax.random.key(1), 5e4, scale=2.0).n == 50_000
    assert len(TRACES) == count


def lognormal(sd, key):
    return jnp.exp(sd * jax.random.normal(key) - sd**2 / 2)


@pytest.mark.filterwarnings("ignore:A single draw:jaxmc.SamplingWarning")
def test_the_error_grows_with_a_skewed_tail_but_not_with_a_light_one():
    def runs(sd):
        return repeat(lambda key: jaxmc.estimate(key, Partial(lognormal, sd), 1000), 400)

    skewed = runs(2.3)
    plain = skewed.replace(stderr=skewed.stderr * np.sqrt(skewed.ess / skewed.n))
    rescued = coverage(skewed.interval(), 1) - coverage(plain.interval(), 1)
    assert rescued > 4 * np.sqrt(rescued / 400)
    light = runs(0.3)
    np.testing.assert_allclose(light.ess, light.n, rtol=1e-4)


def test_running_to_a_tolerance():
    result = run(n=10**8, tolerance=0.002)
    needed = 0.25 * (1.96 / 0.002) ** 2
    assert 0.99 * needed < result.n < 1.15 * needed
    assert run(n=10**8, relative_tolerance=0.004).n == pytest.approx(needed, rel=0.15)
    runs = repeat(lambda key: run(key, 10**6, tolerance=0.02))
    assert is_honest(runs.replace(value=runs.value["x"], stderr=runs.stderr["x"]), 0.5)


@pytest.mark.parametrize(
    ("options", "message", "status"),
    [
        ({"shift": np.nan}, "not finite", Status.NOT_FINITE),
        ({"chance": 0.0}, "no draw", Status.UNRELIABLE),
        ({"scale": 1e-25}, "underflow", Status.UNRELIABLE),
        ({"power": -0.75, "n": 10**6}, "variance is infinite", Status.UNRELIABLE),
        ({"tolerance": 1e-4}, "before the tolerance", Status.CAP_REACHED),
        ({"tolerance": 0.1, "chance": 0.0}, "no draw", Status.UNRELIABLE),
    ],
)
def test_doubts_are_warned_of(options, message, status):
    with pytest.warns(SamplingWarning, match=message) as caught:
        assert run(**options).status == status
    assert caught[0].filename == __file__


def test_events_too_rare_for_float32_are_doubted():
    def event(chance, key):
        return {"loss": 1 + 1e6 * (jax.random.uniform(key) < chance)}

    with pytest.warns(SamplingWarning, match="too rare for float32"):
        assert jaxmc.estimate(KEY, Partial(event, 1e-9), 1.5e8).status == Status.UNRELIABLE
    found = jaxmc.estimate(KEY, Partial(event, 1e-4), 1e7)
    assert abs(found.value["loss"] - 101) < 4 * found.stderr["loss"]


def test_under_jit_and_vmap_each_run_stops_by_itself_and_faults_are_a_status():
    scales = np.array([1.0, 10.0, 1e3, np.nan], np.float32)
    with jax.debug_key_reuse(True):
        results = jax.jit(jax.vmap(lambda s: run(n=10**5, scale=s, tolerance=0.05)))(scales)
    assert results.status.tolist() == [Status.OK, Status.OK, Status.CAP_REACHED, Status.NOT_FINITE]
    alone = run(n=10**5, scale=10.0, tolerance=0.05)
    assert results.n.tolist() == [1024, alone.n, 10**5, 1024]
    assert_allclose(np.asarray(results.value["x"])[1], alone.value["x"], rtol=1e-6)


def square_and_value(key):
    u = noise.uniform(key)
    return u**2, u


def ratio(means):
    return means[0] / means[1]


def test_the_delta_method_for_a_ratio():
    def method(key):
        means = jaxmc.estimate(key, square_and_value, 2000, covariance=True)
        return integrate.delta_method(ratio, means)

    runs = repeat(method)
    assert is_honest(runs, 2 / 3)
    assert not is_honest(runs.replace(stderr=1.5 * runs.stderr), 2 / 3)
    assert_allclose(2000 * np.mean(runs.stderr**2), 4 * (1 / 5 - 1 / 3 + 4 / 27), rtol=0.02)


def test_the_delta_method_refuses_what_it_cannot_linearise():
    assert agrees(integrate.delta_method(jnp.reciprocal, jaxmc.Estimate(2.0, 0.1, 9.0)), 0.5)
    with pytest.warns(SamplingWarning, match="far from linear"):
        integrate.delta_method(jnp.reciprocal, jaxmc.Estimate(0.15, 0.1, 9.0))
    with pytest.raises(ValueError, match="covariance=True"):
        integrate.delta_method(jnp.sum, run())


def test_efficiency_leaves_out_the_first_run(monkeypatch):
    clock = iter([0, 100, 100, 102, 102, 104, 104, 110])
    errors = iter([1.0, 3.0, 1.0, 3.0])
    monkeypatch.setattr(integrate.timing, "perf_counter", lambda: next(clock))
    report = integrate.efficiency(KEY, lambda key: jaxmc.Estimate(0.0, next(errors), 1.0))
    assert (report.seconds, report.variance_time) == (2, 10)


def test_blocks_count_every_draw_once_and_go_past_32_bits():
    for most in (1, 2, 8, 64):
        for size in range(2, 600):
            plan = Plan.equal(3, size, most)
            assert 0 < plan.last <= plan.block_size <= most
            assert (plan.length - 1) * plan.block_size + plan.last == size
    high, low = jax.jit(Index.of_block, static_argnums=1)(2**29 + 3, 1024)
    assert (int(high) << 32) + low.tolist()[5] == (2**29 + 3) * 1024 + 5


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: run(key=0), TypeError, "jax.random.key"),
        (lambda: run(n=1), ValueError, "n must"),
        (lambda: run(n=10.5), ValueError, "n must"),
        (lambda: run(n=1e15), ValueError, "too large"),
        (lambda: run(tolerance=0.0), ValueError, "tolerance"),
        (lambda: run(devices=4), TypeError, "jax.devices"),
        (lambda: run(devices=2 * jax.devices()), ValueError, "twice"),
        (lambda: run(control=jnp.sum), TypeError, "ControlVariates"),
        (lambda: jaxmc.estimate(KEY, 1.0, 9), TypeError, "simulate must be a function"),
        (lambda: jaxmc.estimate(KEY, lambda key: None, 9), ValueError, "return statement"),
        (lambda: jaxmc.estimate(KEY, lambda key: 1j, 9), TypeError, "real numbers"),
        (
            lambda: jaxmc.estimate(KEY, lambda key: jnp.ones(10**6), 9, covariance=True),
            ValueError,
            "GB",
        ),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
