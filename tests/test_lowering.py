"""The hot loops lower for CUDA and TPU. Nothing here runs on such hardware."""

import functools
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

import jaxmc
from jaxmc import approx, diff, mcmc, smc
from jaxmc.core import devices
from jaxmc.exact import _search
from jaxmc.run import job, programs
from jaxmc.run.sampler import Sampler
from tests.ensemble.test_contract import CASES as ENSEMBLES
from tests.test_contract import CASES as KERNELS

KEY = jax.random.key(0)
CASES = KERNELS | {f"ensemble {name}": case for name, case in ENSEMBLES.items()}
PRIOR = jaxmc.exact.MultivariateNormal(np.zeros(3), np.eye(3))


def lowered(function, *args, platforms=("cuda", "tpu")):
    with mock.patch.object(devices, "on_cpu", lambda: False):
        text = jax.export.export(jax.jit(function), platforms=platforms)(*args).mlir_module()
    return "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))


def faults(function, *args):
    """What the lowered program holds that an accelerator could not run, or would round."""
    text = lowered(function, *args)
    products = re.findall(r"stablehlo\.dot_general.*xf32>.*", text)
    found = re.findall(
        r"callback|xla_cpu\w*|lapack\w*|is_host_transfer|bitcast_convert.*i64>", text
    )
    return found + [line for line in products if "HIGHEST" not in line]


def logdensity(x, scale):
    return -0.5 * jnp.dot(x / scale, x / scale)


def simulate(key, scale):
    return jnp.sum((scale * jax.random.normal(key, (2,))) ** 2)


def sample(key, scale, dim=3, **options):
    return jaxmc.sample(key, jaxmc.Target(logdensity, scale), np.zeros(dim), **options).draws


def average(key, scale, kernel=None, estimator=None):
    def value(scale):
        target = jaxmc.Target(logdensity, scale)
        return jaxmc.expectation(key, jnp.sum, target, np.zeros(3), kernel, estimator=estimator)

    return jax.grad(value)(scale)


PROGRAMS = {
    "runner": sample,
    "runner with many chains": lambda key, s: sample(key, s, 200, num_chains=128, vectorize=True),
    "estimate": lambda key, s: jaxmc.estimate(key, lambda key: simulate(key, s), 10**6),
    "tempered": lambda key, s: smc.tempered(key, PRIOR, jaxmc.Target(logdensity, s), 256),
    "nested": lambda key, s: smc.nested(key, PRIOR, jaxmc.Target(logdensity, s), 256),
    "laplace": lambda key, s: approx.laplace(key, jaxmc.Target(logdensity, s), np.ones(4)),
    "pathfinder": lambda key, s: approx.pathfinder(key, jaxmc.Target(logdensity, s), np.ones(4)),
    "variational": lambda key, s: approx.variational(key, lambda x: logdensity(x, s), [1, 1, 1]),
    "minibatch": lambda key, s: jaxmc.sample(
        key, jaxmc.Minibatch(jnp.sum, logdensity, s + jnp.arange(99), 9), np.ones(2)
    ),
    "covariance": average,
    "coupled": lambda key, s: average(key, s, mcmc.RandomWalk(1.0), diff.Coupled()),
    "pathwise chain": lambda key, s: average(key, s, mcmc.Langevin(0.1), diff.Pathwise()),
    "pathwise": lambda key, s: diff.pathwise(key, simulate, s, 1000),
    "finite difference": lambda key, s: diff.finite_difference(key, simulate, s, 1000),
}


@pytest.mark.parametrize("name", CASES)
def test_kernel(name):
    case, problem = CASES[name], CASES[name].problem
    target = jaxmc.Target(problem.logdensity, *problem.args, constraints=problem.constraints)
    draws = problem.draw(np.random.default_rng(0), (case.copies,) if case.copies else ())

    def step(key, draws):
        state = case.start(case.kernel, key, target, draws)
        return jax.tree.leaves(case.kernel.step(key, target, state))

    assert not faults(step, KEY, draws)


@pytest.mark.parametrize("name", PROGRAMS)
def test_program(name):
    assert not faults(lambda *args: jax.tree.leaves(PROGRAMS[name](*args)), KEY, 1.0)


def test_the_check_sees_a_rounded_product_and_a_cpu_attribute():
    assert faults(lambda x: x @ x, np.eye(2))
    assert faults(lambda x: set_xla_metadata(jnp.sin(x), xla_cpu_small_call="true"), 1.0)


def test_no_float64_is_read_as_an_integer(x64):
    assert faults(lambda x: jax.lax.bitcast_convert_type(x, jnp.int64), 1.0)
    assert not faults(lambda key, s: sample(key, s, num_warmup=0), KEY, 1.0)


def places(jaxpr, name, loops=()):
    """For each operation of this name, the loops around it, from the outermost."""
    for equation in jaxpr.eqns:
        kind = equation.primitive.name
        if kind == name:
            yield loops
        for inner in jaxprs_in_params(equation.params):
            yield from places(inner, name, (*loops, kind) if kind in ("while", "scan") else loops)


def stepping(kernel, form, on_cpu=False):
    """The program of warm-up, or of the draws. Only the density holds a sine."""
    positive = jaxmc.constraints.Positive()
    target = jaxmc.Target(lambda x: jnp.sum(jnp.sin(x) - x), constraints=positive)
    options, inputs, *_ = job.make_job(
        KEY, target, np.ones(40), kernel, num_chains=8, vectorize=True
    )
    sampler, zero = Sampler(options, inputs, 8, on_cpu), np.int32(0)
    shared, block, _ = jax.eval_shape(
        sampler.init, inputs, zero, zero, np.arange(8, dtype=np.int32)
    )
    args = (
        inputs.replace(kernel=shared.kernel),
        np.zeros(5, np.int32),
        block,
        sampler.blank_draws(2),
    )
    return jax.make_jaxpr(functools.partial(programs.move, sampler, form))(*args).jaxpr


@pytest.mark.parametrize("form", [None, 0])
@pytest.mark.parametrize("kind", [mcmc.NUTS, mcmc.Slice, mcmc.HMC, mcmc.Microcanonical, mcmc.MALA])
def test_the_density_is_in_a_loop_of_known_length(kind, form):
    assert {loops[-1] for loops in places(stepping(kind(), form), "sin")} == {"scan"}


@pytest.mark.parametrize("kind", [mcmc.Microcanonical, mcmc.MALA])
def test_a_step_draws_no_noise_and_writes_no_table(kind):
    program = stepping(kind(), 0)
    for name in "xor", "scatter":
        assert max(map(len, places(program, name))) == 1


def test_the_counts_see_what_a_cpu_keeps():
    program = stepping(mcmc.Microcanonical(), 0, on_cpu=True)
    assert {loops[-1] for loops in places(program, "sin")} == {"while"}
    assert list(places(program, "dot_general"))


def test_a_diagonal_metric_with_no_map_takes_no_product():
    inside = [loops for loops in places(stepping(mcmc.NUTS(), 0), "dot_general") if loops]
    assert not inside


def test_the_root_search_of_a_tpu_needs_no_int64_and_is_as_sharp(x64):
    def root(y):
        return _search.increasing_root(lambda x: x**3 - y, jnp.array(-np.inf), jnp.array(np.inf))

    assert "i64>" not in "".join(re.findall("bitcast.*", lowered(root, 2.0, platforms=["tpu"])))
    found = _search._refined(lambda x: x.astype(float) ** 3 >= 2, jnp.array(0.0), jnp.array(np.inf))
    np.testing.assert_allclose(found, np.cbrt(2), rtol=1e-15)
