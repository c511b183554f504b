import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Status, smc
from jaxmc.models import GrowingWalk
from tests.tracing import count_trace

KEY = jax.random.key(0)
STEPS = 100
TRACES = []


def origin(key, log_up, log_down):
    count_trace(TRACES)
    return {"x": 0}


def step(key, walk, t, log_up, log_down):
    return {"x": walk["x"] + jax.random.rademacher(key)}


def log_weight(previous, walk, t, log_up, log_down):
    return jnp.where(walk["x"] > previous["x"], log_up, log_down)


def height(walk):
    return walk["x"]


def tilted(log_up, log_down, **options):
    """A fair walk, reweighted at each step."""
    model = smc.Model(origin, step, log_weight, float(log_up), float(log_down))
    return smc.run(KEY, model, STEPS, 2000, f=height, paths=True, **options)


UP, DOWN = np.log(1.6), np.log(0.4)  # it steps up with probability 0.8, and Z = 1


def test_resampling_cures_collapsing_weights():
    with pytest.warns(jaxmc.SamplingWarning, match="collapsed"):
        plain = tilted(UP, DOWN, threshold=0)
    assert plain.status == Status.UNRELIABLE and not plain.resampled.any()
    assert plain.means[-1] < 45

    cured = tilted(UP, DOWN)
    assert np.abs(np.asarray(cured.means) - 0.6 * np.arange(1, STEPS + 1)).max() < 6
    assert np.abs(np.asarray(cured.running_log_evidence)).max() < 4 * np.sqrt(STEPS * 0.6 / 2000)
    ess, resampled = np.asarray(cured.ess), np.asarray(cured.resampled)
    assert np.array_equal(resampled[1:], ess[:-1] < 1000)
    assert np.asarray(tilted(0, 0, threshold=1).resampled)[1:].all()


def test_paths_follow_the_ancestors():
    result = tilted(UP, DOWN)
    paths = np.asarray(result.paths["x"])
    assert paths.shape == (2000, STEPS + 1) and not paths[:, 0].any()
    assert np.all(np.abs(np.diff(paths)) == 1)
    assert np.array_equal(paths[:, -1], result.particles["x"])


def test_new_numbers_compile_nothing():
    tilted(UP, DOWN)
    before = len(TRACES)
    tilted(0.1, -0.1, threshold=0.7)
    assert len(TRACES) == before


@pytest.mark.parametrize("shift", [1e4, -1e4])
def test_large_log_weights(shift):
    result, centred = tilted(shift + 0.5, shift - 0.5), tilted(0.5, -0.5)
    assert np.array_equal(result.log_weights, centred.log_weights)
    np.testing.assert_allclose(result.log_evidence, STEPS * shift + centred.log_evidence, rtol=1e-6)


def test_particles_without_weight_are_never_resampled():
    result = tilted(np.log(2), -np.inf, threshold=1)
    assert np.all(np.asarray(result.paths["x"])[:, -2] == STEPS - 1)
    assert abs(float(result.log_evidence)) < 4 * np.sqrt(STEPS / 2000)


@pytest.mark.parametrize(
    ("log_up", "message"), [(-np.inf, "zero after step 0"), (np.nan, "NaN"), (np.inf, "NaN or")]
)
def test_hopeless_weights_raise(log_up, message):
    with pytest.raises(ValueError, match=message):
        tilted(log_up, -np.inf)


def test_hopeless_weights_have_a_status_under_jit():
    def run(log_up, threshold):
        model = smc.Model(origin, step, log_weight, log_up, -np.inf)
        return smc.run(KEY, model, 3, 8, resampler=None, threshold=threshold)

    result = jax.jit(jax.vmap(run))(jnp.array([-np.inf, np.nan, 0]), jnp.array([0.5, 0.5, 2]))
    assert result.status.tolist() == [Status.ZERO_WEIGHTS, Status.NOT_FINITE, Status.BAD_ARGUMENT]
    np.testing.assert_equal(np.asarray(result.log_evidence), [-np.inf, np.nan, np.nan])


def test_bad_arguments():
    model = smc.Model(origin, step, log_weight, 0.0, 0.0)
    for arguments, options, message in [
        ((model, 0, 10), {}, "inputs"),
        ((model, (np.zeros(2), np.zeros(3)), 10), {}, "leading axis"),
        ((model, 5, 2.5), {}, "num_particles"),
        ((model, 5, 10), {"threshold": 50}, "threshold"),
        ((model, 10**6, 10**6), {"paths": True}, "GB"),
        ((smc.Model(origin, step, lambda *_: jnp.zeros(2), 0, 0), 5, 10), {}, "scalar"),
        ((smc.Model(lambda _: 0, lambda *_: jnp.zeros(2), lambda *_: 0), 5, 10), {}, "shapes"),
    ]:
        with pytest.raises(ValueError, match=message):
            smc.run(KEY, *arguments, **options)
    with pytest.raises(TypeError, match=r"jax\.random\.key\(3\)"):
        smc.run(3, model, 5, 10)


def test_replicates_cover_the_truth():
    # Weighting N(0, 1) by exp(x) gives N(1, 1) and Z = exp(½).
    model = smc.Model(lambda _: 0, lambda key, *_: jax.random.normal(key), lambda _, x, t: x)

    def interval(key):
        runs = smc.replicate(key, lambda key: smc.run(key, model, 1, 50, resampler=None), 12)
        return runs.log_evidence.interval(), runs.estimate().interval()

    ends = np.asarray(jax.jit(jax.vmap(interval))(jax.random.split(KEY, 400)))
    for (low, high), truth in zip(ends, (0.5, 1.0), strict=True):
        assert 0.88 < np.mean((low < truth) & (truth < high)) < 0.985


@pytest.mark.parametrize("threshold", [0.0, 0.9])
def test_counts_of_self_avoiding_walks(threshold):
    counts = GrowingWalk(30).log_counts(KEY, 1000, threshold=threshold)
    value, stderr = (np.asarray(x)[9::10] for x in (counts.value, counts.stderr))
    truth = np.log([44_100, 897_697_164, 16_741_957_935_348])  # OEIS A001411
    assert np.all(np.abs(value - truth) < 4 * stderr) and np.all(stderr < 0.03)
    never_reversing = np.log(4) + np.log(3) * np.array([9, 19, 29])
    assert np.all(np.abs(value - never_reversing) > 4 * stderr)
