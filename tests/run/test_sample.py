"""`sample` as users call it."""

import collections
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import mcmc
from jaxmc.core import Kernel, Tuning
from jaxmc.run import driver
from tests.run.targets import GAUSSIAN, KEY, SCALES, START, assert_mean, assert_same, gaussian
from tests.tracing import count_trace

WALK = mcmc.RandomWalk(1.7, metric=SCALES**2)
Pair = collections.namedtuple("Pair", "first second")


def walk(key=KEY, target=GAUSSIAN, **options):
    return jaxmc.sample(key, target, START, WALK, **{"num_warmup": 0, "num_draws": 600} | options)


def test_defaults_give_a_clean_and_right_answer():
    result = jaxmc.sample(KEY, GAUSSIAN, START)
    assert result.draws.shape == (4, 1000, 2)
    assert result.warnings == ()
    assert isinstance(result.kernel, mcmc.NUTS)
    np.testing.assert_allclose(result.kernel.metric.variances, SCALES**2, rtol=0.05)
    assert_mean(result, jnp.square, SCALES**2)
    with pytest.raises(AssertionError):
        assert_mean(result, jnp.square, 1.25 * SCALES**2)
    assert "x[1]" in result._repr_html_()


def test_structural_constants_raise_no_doubt_and_a_constant_leaf_does():
    result = jaxmc.sample(KEY, GAUSSIAN, START)
    assert result.replace(draws=result.draws.at[..., 0].set(1)).warnings == ()
    frozen = result.replace(draws={"a": result.draws, "b": np.ones((4, 1000))})
    assert "no meaning for b" in frozen.warnings[0]


def test_a_given_length_of_warm_up_is_kept():
    for length in (1, 7, 150):
        result = jaxmc.sample(KEY, GAUSSIAN, START, num_warmup=length, num_draws=5)
        assert (result.warmup.num_steps, result.num_steps) == (length, length + 5)


def test_new_keys_data_settings_and_lengths_trace_nothing():
    traces = []

    def logdensity(x, scales):
        count_trace(traces)
        return gaussian(x, scales)

    jaxmc.sample(KEY, jaxmc.Target(logdensity, SCALES), START, WALK, num_warmup=0, num_draws=2)
    traces.clear()
    target, kernel = jaxmc.Target(logdensity, 2 * SCALES), mcmc.RandomWalk(3.0, metric=2 * SCALES)
    jaxmc.sample(jax.random.key(1), target, START + 1, kernel, num_warmup=9, num_draws=3, thin=2)
    assert not traces


def test_random_numbers_depend_on_key_chain_and_step_alone(monkeypatch, capsys):
    whole = walk()
    assert_same(walk(thin=3, num_draws=200).draws, whole.draws[:, 2::3])
    assert_same(walk(num_warmup=100, num_draws=500).draws, whole.draws[:, 100:])
    assert_same(walk(key=jax.random.PRNGKey(0)).draws, whole.draws)
    np.testing.assert_allclose(walk(num_chains=3, vectorize=True).draws, whole.draws[:3], atol=1e-4)
    assert not np.array_equal(whole.draws[0], whole.draws[1])
    assert capsys.readouterr().err == ""

    monkeypatch.setattr(driver, "_CHUNK_SECONDS", 0.0)
    assert_same(walk(thin=3, num_draws=200, progress=True).draws, whole.draws[:, 2::3])
    assert "600/600" in capsys.readouterr().err


def test_going_on_from_a_result_equals_one_long_run():
    more = jaxmc.sample(KEY, GAUSSIAN, walk(num_draws=2), num_draws=598)
    assert_same(more.draws, walk().draws[:, 2:])


def test_going_on_keeps_the_chains_and_refuses_another_number():
    earlier = jaxmc.sample(KEY, GAUSSIAN, START, walk().kernel, num_chains=2, num_warmup=0)
    assert jaxmc.sample(KEY, GAUSSIAN, earlier).num_chains == 2
    with pytest.raises(ValueError, match="keeps its 2 chains"):
        jaxmc.sample(KEY, GAUSSIAN, earlier, num_chains=4)


def test_going_on_with_another_target_forgets_the_old_density():
    narrow = jaxmc.Target(lambda x, scales: gaussian(x, scales) - 50, SCALES / 2)
    more = jaxmc.sample(KEY, narrow, walk(), num_warmup=200, num_draws=4000)
    assert_mean(more, jnp.square, SCALES**2 / 4)


def test_jit_and_vmap_agree_with_the_plain_call_and_reuse_no_key():
    def run(scales):
        return walk(target=lambda x: gaussian(x, scales))

    with jax.debug_key_reuse(True):
        results = jax.jit(jax.vmap(run))(jnp.stack([SCALES, SCALES * np.nan]))
    np.testing.assert_allclose(results.draws[0], walk().draws, atol=1e-4)
    assert list(results.status) == [walk().status, jaxmc.Status.BAD_START]
    assert np.isnan(results.draws[1]).all()


def test_warm_up_under_jit_tunes_as_it_does_outside():
    traced = jax.jit(lambda key: jaxmc.sample(key, GAUSSIAN, START))(KEY)
    plain = jaxmc.sample(KEY, GAUSSIAN, START)
    np.testing.assert_allclose(traced.kernel.step_size, plain.kernel.step_size, rtol=0.15)
    assert_mean(traced, jnp.square, SCALES**2)


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_metropolised_draws_refuse_a_derivative(transform):
    def second_moment(scale):
        return jnp.mean(walk(target=jaxmc.Target(gaussian, scale * SCALES)).draws ** 2)

    with pytest.raises(TypeError, match=r"jaxmc\.expectation"):
        transform(second_moment)(1.0)


def test_a_kernel_can_be_mapped_over_numpy_starts_inside_jit():
    def starts():
        return jax.vmap(lambda x: WALK.init(KEY, GAUSSIAN, x).position)(np.ones((3, 2)))

    np.testing.assert_array_equal(jax.jit(starts)(), 1)


def test_structure_types_and_constraints_are_kept():
    def logdensity(p):
        free = p["pair"].first ** 2 + jnp.sum(p["pair"].second.astype(jnp.float32) ** 2)
        return -0.5 * (free + jnp.sum(p["more"]["list"] ** 2)) + jnp.log(p["rate"]) - p["rate"]

    start = {"pair": Pair(0, np.zeros(2, np.float16)), "more": {"list": [1, 2]}, "rate": 1}
    target = jaxmc.Target(logdensity, constraints={"rate": jaxmc.constraints.Positive()})
    result = jaxmc.sample(KEY, target, start, mcmc.MALA(0.4), num_warmup=0, num_draws=4000)
    pair = result.draws["pair"]
    assert (pair.first.dtype, pair.second.dtype) == (np.float32, np.float16)
    assert result.draws["more"]["list"].shape == (4, 4000, 2)
    assert_mean(result, lambda p: p["rate"], 2.0)


def test_keep_and_per_chain():
    starts = np.arange(8, dtype=np.float32).reshape(4, 2)
    options = {"num_warmup": 0, "num_draws": 2, "thin": 2, "per_chain": True}
    result = jaxmc.sample(KEY, GAUSSIAN, starts, mcmc.RandomWalk(1e-5), keep=jnp.sum, **options)
    np.testing.assert_allclose(result.draws[:, 1], starts.sum(1), atol=1e-3)


def test_hundreds_of_chains_get_a_tuned_lockstep_kernel_and_nested_rhat():
    scales = np.geomspace(0.1, 10, 30, dtype=np.float32)
    target = jaxmc.Target(gaussian, scales)
    result = jaxmc.sample(KEY, target, np.zeros(30), num_chains=256, num_draws=20)
    assert isinstance(result.kernel, mcmc.Microcanonical)
    assert result.warnings == ()
    assert np.all(result.info.num_steps == result.info.num_steps[0])
    # On a whitened Gaussian the criterion is best at a mean distance of about 1.1·√d.
    assert 0.8 < result.kernel.num_steps * result.kernel.step_size / 30**0.5 < 2
    assert_mean(result, jnp.square, scales**2)

    offsets = (np.arange(256) % 32 == 0)[:, None, None] * 2 * scales
    assert "nested R-hat" in result.replace(draws=result.draws + offsets).warnings[0]


class State(NamedTuple):
    position: jax.Array


class Info(NamedTuple):
    acceptance: jax.Array


class Barker(Kernel):
    """A kernel from outside the package, which knows nothing of constraints."""

    step_size: float | None = None

    def init(self, key, target, position):
        return State(position)

    def step(self, key, target, state):
        move, coin = jax.random.split(key)
        proposal = state.position + self.step_size * jax.random.normal(move)
        chance = jax.nn.sigmoid(target(proposal) - target(state.position))
        accepted = jax.random.uniform(coin) < chance
        return State(jnp.where(accepted, proposal, state.position)), Info(chance)

    def tuning(self):
        return Tuning(acceptance=0.25)


def test_an_outside_kernel_gets_chains_tuning_progress_and_diagnostics(capsys):
    target = jaxmc.Target(lambda x: 399 * jnp.log(x) - x, constraints=jaxmc.constraints.Positive())
    result = jaxmc.sample(KEY, target, 1.0, Barker(), num_draws=8000, progress=True)
    assert isinstance(result.kernel, Barker)
    assert abs(result.info.acceptance.mean() - 0.25) < 0.05
    assert result.warnings == ()
    assert "Sampling" in capsys.readouterr().err
    assert_mean(result, None, 400.0)


def test_any_object_with_init_and_step_is_a_kernel():
    class Independent:
        def init(self, key, target, position):
            return State(position)

        def step(self, key, target, state):
            return State(SCALES * jax.random.normal(key, (2,))), None

    kernel = Independent()
    result = jaxmc.sample(KEY, GAUSSIAN, START, kernel, num_warmup=0)
    assert result.kernel is kernel
    assert_mean(result, jnp.square, SCALES**2)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"key": 3}, TypeError, r"jax\.random\.key\(3\)"),
        ({"num_chains": 0}, ValueError, "num_chains"),
        ({"num_draws": -1}, ValueError, "num_draws"),
        ({"num_warmup": 2.5}, ValueError, "num_warmup"),
        ({"thin": 0}, ValueError, "thin"),
        ({"thin": 10**9}, ValueError, "at most"),
        ({"keep": 1}, TypeError, "keep"),
        ({"kernel": mcmc.NUTS}, TypeError, "Call it"),
        ({"kernel": mcmc.NUTS(metric=np.ones(3))}, ValueError, "dimension 3"),
        ({"target": lambda x: -(x**2)}, ValueError, r"jnp\.sum"),
        ({"position": "x"}, TypeError, "numeric"),
        ({"per_chain": True}, ValueError, "leading axis"),
        ({"num_draws": 10**12}, ValueError, "GB.*thin.*keep"),
        ({"devices": "cpu"}, TypeError, "devices"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        jaxmc.sample(**{"key": KEY, "target": GAUSSIAN, "position": START} | change)


def test_a_start_that_breaks_a_constraint_is_named():
    target = jaxmc.Target(lambda p: 0.0 * p["w"][0], constraints={"w": jaxmc.constraints.Simplex()})
    with pytest.raises(ValueError, match="w breaks its constraint"):
        jaxmc.sample(KEY, target, {"w": [0.5, 0.7]}, mcmc.RandomWalk(), num_warmup=0)


def test_a_chain_that_never_moves_is_reported():
    with pytest.warns(jaxmc.SamplingWarning, match="never moved") as caught:
        result = jaxmc.sample(KEY, GAUSSIAN, START, mcmc.RandomWalk(1e6), num_warmup=0)
    assert caught[0].filename == __file__
    assert "never moved" in str(result.summary())
