"""One state machine runs from Python and under `jit`, and its program stays small."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxmc
from jaxmc import mcmc
from tests.run.targets import KEY
from tests.run.test_funnels import funnel

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")


def skewed(x):
    return jnp.sum(np.arange(3, 13) * x - jnp.exp(x))


# Few steps, since chains amplify rounding errors. The last case lets warm-up choose its length.
CASES = {
    "few chains": (skewed, None, {"num_warmup": 30}),
    "a funnel": (funnel, None, {"num_warmup": 30}),
    "many chains": (skewed, None, {"num_warmup": 15, "num_chains": 128}),
    "no gradient": (skewed, mcmc.RandomWalk(), {"num_warmup": 200}),
    "adaptive": (lambda x: -x @ x, None, {}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_key_gives_the_same_run_from_python_and_under_jit(name, x64):
    density, kernel, options = CASES[name]

    def run(key):
        return jaxmc.sample(key, density, np.full(10, 0.5), kernel, num_draws=5, **options)

    driven, traced, other = run(KEY), jax.jit(run)(KEY), run(jax.random.key(1))
    assert driven.warmup.num_steps == traced.warmup.num_steps
    assert driven.warmup.funnels == traced.warmup.funnels
    assert bool(driven.warmup.funnels) == (name == "a funnel")
    np.testing.assert_allclose(driven.kernel.step_size, traced.kernel.step_size, rtol=1e-3)
    np.testing.assert_allclose(driven.draws, traced.draws, rtol=1e-2, atol=1e-2)
    assert not np.allclose(driven.draws, other.draws, rtol=1e-2, atol=1e-2)


def operations(jaxpr):
    """Their names, with a shared subprogram counted at each of its uses."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from operations(inner)


def test_the_default_program_is_small():
    def logdensity(x):
        return -0.5 * jnp.sum(x**2) - jnp.sum(jnp.arctan(x))

    program = jax.make_jaxpr(lambda key: jaxmc.sample(key, logdensity, np.zeros(10)))(KEY)
    names = list(operations(program.jaxpr))
    assert 1 <= names.count("atan") <= 5
    assert len(names) <= 6000
