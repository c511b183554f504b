"""Every kernel keeps the contract of tests/contract.py."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import constraints, mcmc
from jaxmc._compiler import noise
from jaxmc.core import Chart, Struct
from tests import contract
from tests.contract import COUNTS, Case

DENSE = mcmc.DenseMetric([[1.0, 0.6, 0.0], [0.6, 1.5, 0.2], [0.0, 0.2, 0.3]])
LOW_RANK = mcmc.LowRankMetric([1.0, 1.5, 0.3], [[0.6, 0.8, 0.0]], [2.0])
TWIST = np.array([[0.0, 1.0, 0.3], [-1.0, 0.0, -0.5], [-0.3, 0.5, 0.0]])


def rescale(key, x):
    normal = noise.normal(key, (3,))
    return {"rate": x["rate"] * jnp.exp(0.6 * normal[0]), "pair": x["pair"] + normal[1:]}


def log_rescale(y, x):
    return -jnp.log(y["rate"])  # the rest of log q is symmetric


def nudge_counts(key, counts, p):
    jump = jnp.floor(3 * noise.uniform(key, (2,))).astype(counts.dtype) - 1
    return jump, COUNTS.logdensity(counts + jump, p) - COUNTS.logdensity(counts, p)


def draw_pair(key, x, slope):
    first, residual = noise.normal(key, (2,))
    return jnp.stack([first, slope * first + 0.2 * x["rate"] + residual])


def mobility(x):
    return jnp.eye(3) + jnp.outer(*[jnp.append(jnp.tanh(x["pair"]), 0.3)] * 2)


def skew(x):
    return TWIST * (1 + jnp.sin(x["pair"][0]))


def by_rate(x):
    return {"ratio": x["pair"] / x["rate"], "rate": x["rate"]}


def times_rate(u):
    return {"pair": u["ratio"] * u["rate"], "rate": u["rate"]}


class Wide(Struct):
    scale: float

    def sample(self, key):
        normal = noise.normal(key, (3,))
        return {"pair": self.scale * normal[1:], "rate": 3 * jnp.exp(normal[0])}

    def log_prob(self, x):
        log_rate = jnp.log(x["rate"] / 3)
        return -(jnp.sum((x["pair"] / self.scale) ** 2) + log_rate**2) / 2 - log_rate


WALK = mcmc.RandomWalk(0.7)
CASES = {
    "random walk": Case(mcmc.RandomWalk(1.0, metric=DENSE)),
    "MALA": Case(mcmc.MALA(0.6, metric=LOW_RANK)),
    "HMC": Case(mcmc.HMC(0.8, 3, metric=[1.0, 1.5, 0.3])),
    "NUTS": Case(mcmc.NUTS(0.7, max_depth=4, metric=DENSE, min_depth=2)),
    "microcanonical": Case(mcmc.Microcanonical(1.5, 3, metric=DENSE)),
    "microcanonical, local": Case(mcmc.Microcanonical(1.5, 3, metric=DENSE, local_steps=True)),
    "microcanonical, unadjusted": Case(mcmc.Microcanonical(0.15, 5, False, metric=DENSE)),
    "Metropolis": Case(mcmc.Metropolis(rescale, log_rescale)),
    "incremental": Case(mcmc.IncrementalMetropolis(nudge_counts, jnp.add), COUNTS),
    "independence": Case(mcmc.Independence(Wide(2.0))),
    "Langevin": Case(mcmc.Langevin(0.02, metric=DENSE)),
    "underdamped": Case(mcmc.Underdamped(0.9, 0.3, metric=DENSE)),
    "underdamped, unadjusted": Case(mcmc.Underdamped(0.2, 1.0, False, metric=DENSE)),
    "slice": Case(mcmc.Slice(0.7, metric=DENSE, max_steps=3), num_steps=4),
    "slice, random directions": Case(mcmc.Slice(2.0, random_directions=True), num_steps=3),
    "discrete slice": Case(mcmc.DiscreteSlice(0, 8), COUNTS, num_steps=3),
    "elliptical slice": Case(mcmc.EllipticalSlice(DENSE, [0.5, 0.5, 1.0])),
    "product slice": Case(mcmc.ProductSlice(lambda x, _: -(x["pair"] ** 2) / 3, WALK)),
    "diffusion": Case(mcmc.Diffusion(mobility, skew, step_size=0.15)),
    "flow": Case(mcmc.HamiltonianFlow(skew, 0.4), num_steps=4),
    "Newton": Case(mcmc.StochasticNewton(0.6), num_steps=6),
    "Newton, unadjusted": Case(mcmc.StochasticNewton(0.01, False, metric=DENSE), num_steps=4),
    "Gibbs": Case(mcmc.Gibbs({"pair": draw_pair, "rate": mcmc.MALA(0.2)})),
    "combinators": Case(
        mcmc.Mixture(mcmc.Repeat(WALK, 2), mcmc.Block("pair", draw_pair), weights=[2.0, 1.0])
    ),
    "other coordinates": Case(
        mcmc.Reparameterized(
            mcmc.Block("rate", WALK),
            by_rate,
            times_rate,
            constraints={"rate": constraints.Positive()},
        )
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_kernel_keeps_the_contract(name):
    contract.check(CASES[name], np.float32)


@pytest.mark.parametrize("name", ["random walk", "NUTS"])
def test_kernel_keeps_the_contract_in_float64(name):
    contract.check(CASES[name], np.float64)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", CASES)
def test_kernel_keeps_its_types_under_x64(name, dtype):
    contract.check_types(CASES[name], dtype)


class MALAWithoutCorrection(mcmc.MALA):
    def apply_noise(self, noise, target, state):
        drift, spread = self.step_size * state.gradient, (2 * self.step_size) ** 0.5
        vector = state.vector + drift + spread * noise[0]
        return mcmc.accept(noise[1], state, self.evaluate(Chart(target, state.position), vector))


def test_contract_rejects_a_missing_hastings_correction():
    case = Case(MALAWithoutCorrection(0.1))
    assert contract.smallest_p_value(case, np.float32) < contract.LEVEL
