"""The accelerator's strategy, run on a CPU: the same draws, few of which ever reach the host."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import mcmc
from jaxmc.core import devices
from jaxmc.run import blocked, driver, placement, programs
from jaxmc.run.forms import forms_of
from tests.run.targets import assert_mean

KEY, SCALES = jax.random.key(0), np.array([0.5, 1.0, 2.0], np.float32)
START = {"x": np.zeros(3), "rate": 1.0}
UNJUDGED = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")


@contextlib.contextmanager
def accelerator():
    """With short blocks and buffers, so that a brief run crosses the ends of both."""
    with (
        mock.patch.object(devices, "on_cpu", lambda: False),
        mock.patch.object(blocked, "_MOST_STEPS", 5),
        mock.patch.object(programs, "_BUFFERS_OF_ACCELERATOR", ((2**28, 8),)),
    ):
        yield


def target(scales=SCALES):
    def logdensity(p, scales):  # a new one each time, since `jit` cannot see the patches
        return -0.5 * jnp.sum((p["x"] / scales) ** 2) + jnp.log(p["rate"]) - p["rate"]

    return jaxmc.Target(logdensity, scales, constraints={"rate": jaxmc.constraints.Positive()})


def assert_alike(run):
    with accelerator():
        there = run()
    here = run()
    assert all(np.ptp(x, axis=-2).any() for x in jax.tree.leaves(here.draws) if x.ndim > 2)
    fields = [(r.draws, r.info, r.state, r.counts, r.kernel, r.warmup) for r in (here, there)]
    for one, other in zip(*map(jax.tree.leaves, fields), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-7, strict=True)


DENSE = np.eye(4) + 0.3
CASES = {
    "tuned Microcanonical": (mcmc.Microcanonical(), {"num_warmup": 12}),
    "tuned MALA": (mcmc.MALA(), {"num_warmup": 30, "keep": lambda p: p["x"] ** 2}),
    "HMC that diverges": (mcmc.HMC(0.75, 9, metric=DENSE), {"num_warmup": 3}),
    "one chain of NUTS": (mcmc.NUTS(0.9, 4, num_trajectories=2), {"num_chains": 1}),
    "slice": (mcmc.Slice(1.0), {}),
    "walkers": (jaxmc.ensemble.Stretch(10), {}),
    "combined": (mcmc.Sequence(mcmc.RandomWalk(0.5), mcmc.Langevin(0.01)), {}),
}


@UNJUDGED
@pytest.mark.parametrize("name", CASES)
def test_the_draws_are_those_of_the_cpu(name, x64):
    kernel, options = CASES[name]
    options = {"num_chains": 3, "num_draws": 11, "num_warmup": 0, "thin": 3} | options
    assert_alike(lambda: jaxmc.sample(KEY, target(), START, kernel, **options))


@UNJUDGED
@pytest.mark.parametrize("kind", [mcmc.HMC, mcmc.NUTS])
def test_members_of_a_vmap_keep_their_own_lengths_and_metrics(kind, x64):
    def run(length, covariance):
        kernel = kind(0.9 / length, metric=covariance)
        kernel = kernel.replace(num_steps=length) if kind is mcmc.HMC else kernel
        return jaxmc.sample(KEY, target(), START, kernel, num_warmup=0, num_draws=7)

    assert_alike(lambda: jax.vmap(run)(np.array([2, 9]), np.stack([np.eye(4), DENSE])))


@UNJUDGED
def test_a_smooth_kernel_keeps_its_derivative(x64):
    def spread(scales):
        kernel = mcmc.Langevin(0.1, metric=np.ones(4))
        draws = jaxmc.sample(KEY, target(scales), START, kernel, num_warmup=0, num_draws=9).draws
        return jnp.mean(draws["x"] ** 2)

    with accelerator():
        slope = jax.grad(spread)(SCALES)
    np.testing.assert_allclose(slope, jax.grad(spread)(SCALES), rtol=1e-6)


@UNJUDGED
def test_draws_that_must_leave_the_device_are_the_same(tmp_path, monkeypatch):
    def run(**options):
        return jaxmc.sample(KEY, law, START, mcmc.MALA(0.2), num_warmup=0, **options).draws["x"]

    with accelerator():
        law = target()
        resident = run(num_draws=30)
        run(num_draws=13, checkpoint=tmp_path / "run")
        np.testing.assert_allclose(run(num_draws=30, checkpoint=tmp_path / "run"), resident, 1e-5)
        monkeypatch.setattr(driver, "memory", lambda: 1000)
        too_large = run(num_draws=30)
    assert isinstance(resident, jax.Array) and isinstance(too_large, np.ndarray)
    np.testing.assert_array_equal(too_large, resident)


def test_many_chains_are_right_and_send_the_host_little(monkeypatch):
    fetches, get = [], placement.OneDevice.get

    def counted(place, tree):
        fetches.append(max((np.size(x) for x in jax.tree.leaves(tree)), default=0))
        return get(place, tree)

    monkeypatch.setattr(placement.OneDevice, "get", counted)
    monkeypatch.setattr(
        jaxmc.diagnostics.runs.checks, "warn", lambda _: pytest.fail("judged on the host")
    )
    windows = mock.patch.object(driver.Run, "pool", autospec=True, side_effect=driver.Run.pool)
    with accelerator(), windows as pool:
        result = jaxmc.sample(
            KEY,
            lambda x: -0.5 * jnp.sum((x / SCALES) ** 2),
            np.zeros(3),
            num_chains=256,
            num_draws=40,
        )
    assert len(fetches) <= pool.call_count + 5  # two at the start, the form, and two at the end
    assert max(fetches[1:]) <= 256
    assert_mean(result, jnp.square, SCALES**2)


def test_a_bad_run_still_warns():
    with accelerator(), pytest.warns(jaxmc.SamplingWarning, match="never moved"):
        jaxmc.sample(KEY, target(), START, mcmc.RandomWalk(1e6), num_warmup=0, num_draws=60)


def low_rank(eigenvalue, dim):
    return mcmc.LowRankMetric(np.arange(1.0, dim + 1), np.eye(1, dim), [eigenvalue])


@pytest.mark.parametrize(
    ("metric", "cheapest"),
    [
        (np.diag([1.0, 4.0]), mcmc.DiagonalMetric),
        (DENSE, mcmc.DenseMetric),
        (low_rank(1.0, 4), mcmc.DiagonalMetric),
        (low_rank(9.0, 2), mcmc.DenseMetric),
        (low_rank(9.0, 4), mcmc.LowRankMetric),
    ],
)
def test_the_cheapest_form_of_a_metric_does_what_it_does(metric, cheapest):
    kernel = mcmc.HMC(metric=metric)
    vector = jnp.arange(1.0, kernel.metric.dim + 1)
    kernels, suit = forms_of(kernel)
    form = kernels[suit.argmax()].metric
    assert type(form) is cheapest
    for name in "color", "whiten", "whiten_gradient":
        np.testing.assert_allclose(*(getattr(m, name)(vector) for m in (form, kernel.metric)), 1e-6)
