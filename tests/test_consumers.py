"""The result of every public kernel serves every function that takes a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import diagnostics, diff, ensemble, mcmc
from jaxmc.core.kernel import Kernel
from tests.run.targets import KEY, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
WALK, TWIST = mcmc.RandomWalk(1.5), np.array([[0.0, 1.0], [-1.0, 0.0]])


def logdensity(x, scale):
    return -0.5 * jnp.sum((x / scale) ** 2)


def square(x):
    return x[0] ** 2


def nudge(key, x, scale):
    jump = 1.5 * jax.random.normal(key, (2,))
    return jump, logdensity(x + jump, scale) - logdensity(x, scale)


def draw(key, *args):
    return args[-1] * jax.random.normal(key, (2,))


KERNELS = [
    WALK,
    mcmc.MALA(0.7),
    mcmc.Langevin(0.1),
    mcmc.HMC(0.5, 3),
    mcmc.NUTS(0.8, 3),
    mcmc.Microcanonical(0.7, 3),
    mcmc.Underdamped(0.8, 1.0),
    mcmc.StochasticNewton(0.6),
    mcmc.Diffusion(lambda x: jnp.eye(2), step_size=0.5),
    mcmc.Sequence(mcmc.HamiltonianFlow(lambda x: TWIST, 0.4), WALK),
    mcmc.Metropolis(lambda key, x: x + 1.5 * jax.random.normal(key, (2,))),
    mcmc.IncrementalMetropolis(nudge, jnp.add),
    mcmc.Independence(jaxmc.exact.MultivariateNormal(np.zeros(2), 3 * np.eye(2))),
    mcmc.Slice(2.0),
    mcmc.EllipticalSlice(),
    mcmc.ProductSlice(lambda x, _: -(x**2) / 8, WALK),
    mcmc.Exact(draw),
    mcmc.Mixture(mcmc.Repeat(WALK, 2), mcmc.MALA(0.7)),
    mcmc.Reparameterized(WALK, jnp.arcsinh, jnp.sinh),
    diff.SmoothSlice(),
    ensemble.Stretch(8),
    ensemble.Walk(8),
    ensemble.Side(8),
    ensemble.DifferentialEvolution(8),
    ensemble.MALA(8, step_size=0.3),
    ensemble.HMC(8, step_size=0.4, num_steps=3),
    ensemble.Mixture(ensemble.Stretch(8), ensemble.Side()),
    ensemble.ParallelTempering(WALK, betas=[0.3, 1.0]),
]
CASES = [(kernel, logdensity, square, np.zeros(2)) for kernel in KERNELS]
CASES += [
    (
        mcmc.Gibbs({"a": WALK, "b": mcmc.Slice(2.0)}),
        lambda x, scale: logdensity(jnp.stack([x["a"], x["b"]]), scale),
        lambda x: x["a"] ** 2,
        {"a": 0.0, "b": 0.0},
    ),
    # On the integers, these moments are the normal law's to six digits.
    (mcmc.DiscreteSlice(-6, 6), logdensity, square, np.zeros(2, int)),
]


def name(case):
    return f"{type(case[0]).__module__.split('.')[1]}.{type(case[0]).__name__}"


def test_no_public_kernel_is_left_out():
    modules = mcmc, ensemble, diff
    public = [getattr(module, name) for module in modules for name in module.__all__]
    kernels = {x for x in public if isinstance(x, type) and issubclass(x, Kernel)}
    parts = {mcmc.Block, mcmc.Repeat, mcmc.HamiltonianFlow, ensemble.Move}  # of those above
    assert kernels - parts == {type(case[0]) for case in CASES}


@pytest.mark.parametrize("case", CASES, ids=name)
def test_a_result_serves_every_consumer(case, tmp_path):
    (kernel, density, f, start), options = case, {"num_draws": 1000, "num_warmup": 0}
    target = jaxmc.Target(density, 1.0)
    result = jaxmc.sample(KEY, target, start, kernel, **options)
    bias = 0.25 if isinstance(kernel, mcmc.Langevin) else 1e-3
    mean, slope = result.estimate(f), jaxmc.sensitivity(f, result)
    assert abs(mean.value - 1) < 4.5 * mean.stderr + bias
    assert abs(slope.value[0] - 2) < 4.5 * slope.stderr[0] + 2 * bias

    assert np.all(result.summary().rhat < 1.1)
    assert all(np.all(x > 50) for x in jax.tree.leaves(diagnostics.ess(result)))
    exported = [x.values for x in result.to_arviz().posterior.data_vars.values()]
    assert_same(exported, jax.device_get(result.draws))

    result.save(tmp_path / "run")
    loaded = jaxmc.load(tmp_path / "run", target)
    assert_same(loaded.draws, result.draws)
    loaded = loaded if hasattr(loaded.kernel, "step") else loaded.replace(kernel=result.kernel)

    # What follows is only traced, since to compile it would take minutes in all.
    def later(scale):
        target = jaxmc.Target(density, scale)
        more = jaxmc.sample(KEY, target, loaded, num_draws=100)
        return more.estimate(f).value, jax.grad(mean_at)(scale)

    def mean_at(scale):
        target = jaxmc.Target(density, scale)
        return jaxmc.expectation(KEY, f, target, result, num_draws=100)

    assert [x.shape for x in jax.eval_shape(later, 1.0)] == [(), ()]
