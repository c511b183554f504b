"""Averages over chains whose terms or weights have heavy tails."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import SamplingWarning, Status, diff
from tests.diff.problems import KEY, assert_replicates_near


def student(x, dof, mean, scale):
    return -(dof + 1) / 2 * jnp.log1p(((x - mean) / scale) ** 2 / dof)


def law(dof=1e6, mean=0.0, scale=1.0):
    return jaxmc.Target(student, dof, mean, scale)


def runs(target, count):
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        return [jaxmc.sample(key, target, 0.0) for key in jax.random.split(KEY, count)]


@pytest.fixture(scope="module")
def normals():
    return runs(law(), 20)


def is_seldom(events, rate):
    return np.mean(events) < rate + 4 * np.sqrt(rate * (1 - rate) / len(events))


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_the_variance_of_students_t_and_its_derivative_are_seldom_missed_in_silence():
    missed = []
    for result in runs(law(3.0), 60):
        mean = result.estimate(jnp.square)
        missed.append(mean.status == Status.OK and abs(mean.value - 3) > 1.96 * mean.stderr)
    assert is_seldom(missed, 0.1)

    missed = []
    for result in runs(law(5.0), 15):
        slope = jaxmc.sensitivity(jnp.square, result, check=False)
        far = abs(slope.value[0] + 2 / 9) > 1.96 * slope.stderr[0]
        missed.append(slope.status == Status.OK and far)
    assert is_seldom(missed, 0.05)


@pytest.mark.parametrize(
    "call",
    [
        lambda result: diff.reweight(jnp.square, law(scale=3.0), result, check=False),
        lambda result: diff.log_normalizer(law(scale=10.0), result, check=False),
        lambda result: diff.quantile(jnp.negative, 0.95, law(scale=10.0), result, check=False),
    ],
)
def test_a_wider_target_gives_nan(call, normals):
    with pytest.warns(SamplingWarning, match="heavy tail"):
        assert is_seldom([not np.isnan(call(result)) for result in normals], 0.02)


def test_a_near_target_is_right_and_under_jit_a_far_one_is_nan(normals):
    def square(target, result):
        return diff.reweight(jnp.square, target, result, check=False)

    assert_replicates_near([square(law(1e6, 0.5, 1.1), result) for result in normals], 1.46)
    traced = jax.jit(jax.grad(lambda scale, result: square(law(scale=scale), result)))
    assert np.isfinite(traced(1.0, normals[0])) and np.isnan(traced(10.0, normals[0]))
