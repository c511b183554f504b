"""Check every family of jaxmc against known answers, on the default device.

    python -m benchmarks.check [NAME ...]

It needs no data and no other package. A row has the worst error of a check, in standard errors.
A check fails if that is above 4.5, if its standard errors are too wide to show a fault, or if it
raises. The command then fails too.
"""

import argparse
import functools
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from benchmarks import references
from jaxmc import constraints, ensemble, mcmc

# Right answers pass a few hundred comparisons together in over 99 of 100 runs.
LIMIT = 4.5
CHECKS = {}

MEAN, SD = np.array([1.0, -2.0, 0.5]), np.array([0.5, 1.0, 3.0])
COVARIANCE = (0.5 + 0.5 * np.eye(3)) * np.outer(SD, SD)
START = np.zeros(3, np.float32)


def check(function):
    """A check takes a key, and returns its worst error in standard errors."""
    CHECKS[function.__name__] = function
    return function


def error(value, stderr, truth, widest):
    if not np.all(np.asarray(stderr) <= widest):
        raise AssertionError(f"A standard error is {np.max(stderr):.2g}, and not within {widest}.")
    return np.max(abs(np.asarray(value, np.float64) - truth) / np.asarray(stderr))


def estimate_error(estimate, truth, widest):
    return error(estimate.value, estimate.stderr, truth, widest)


def replicate_error(values, truth, widest):
    """The error of a mean of independent values. It is mapped from Student's law to the normal."""
    values = np.asarray(values, np.float64)
    t = error(values.mean(0), stats.sem(values), truth, widest)
    return stats.norm.isf(stats.t.sf(t, len(values) - 1))


def draws_error(draws, mean=MEAN, sd=SD, walkers=False):
    """The worst error of a first or second moment."""
    z = (np.asarray(draws, np.float64) - mean) / sd
    moments = np.stack([z, z**2 - 1], -1)
    moments = moments.mean(2) if walkers else moments
    if len(moments) >= 32:
        return replicate_error(moments.mean(1), 0, 0.1)
    return error(moments.mean((0, 1)), jaxmc.diagnostics.mcse(moments), 0, 0.1)


def normal(x, mean=MEAN):
    return -0.5 * (x - mean) @ np.linalg.inv(COVARIANCE) @ (x - mean)


def kernel_error(key, kernel, **options):
    return draws_error(jaxmc.sample(key, normal, START, kernel, **options).draws)


# Samplers


@check
def default(key):
    return kernel_error(key, None)


@check
def many_chains(key):
    return kernel_error(key, None, num_chains=1024, num_draws=100)


@check
def nuts(key):
    """Under `vmap`, some chains begin a step while others are still in theirs."""
    return kernel_error(key, mcmc.NUTS(), num_chains=32, num_draws=300, vectorize=True)


@check
def mala(key):
    return kernel_error(key, mcmc.MALA(), num_draws=5000)


@check
def hmc(key):
    return kernel_error(key, mcmc.HMC(), num_draws=2000)


@check
def slice_sampler(key):
    return kernel_error(key, mcmc.Slice(), num_draws=2000)


@check
def constrained(key):
    counts = np.array([2.0, 3.0, 5.0])

    def logdensity(x):
        gamma = 4 * jnp.log(x["rate"]) - x["rate"]
        beta = jnp.log(x["share"]) + 2 * jnp.log1p(-x["share"])
        return gamma + beta + jnp.sum((counts - 1) * jnp.log(x["weights"]))

    domains = {
        "rate": constraints.Positive(),
        "share": constraints.Interval(0.0, 1.0),
        "weights": constraints.Simplex(),
    }
    start = {"rate": 1.0, "share": 0.5, "weights": jnp.ones(3) / 3}
    target = jaxmc.Target(logdensity, constraints=domains)
    draws = jaxmc.sample(key, target, start, num_draws=2000).draws
    laws = [stats.gamma(5), stats.beta(2, 3), *(stats.beta(c, counts.sum() - c) for c in counts)]
    columns = np.dstack([draws[name] for name in start])
    return draws_error(columns, [law.mean() for law in laws], [law.std() for law in laws])


@check
def funnel(key):
    posterior, mean, sd = references.hierarchy(size=8)
    result = jaxmc.sample(key, posterior.logdensity, jnp.zeros(posterior.dim), num_draws=4000)
    return draws_error(result.draws, mean, sd)


@check
def jit_and_vmap(key):
    def draws(key, mean):
        # The search for funnels is slow to compile, and this target has none.
        return jaxmc.sample(key, jaxmc.Target(normal, mean), START, reparameterize=False).draws

    means = np.stack([MEAN, -MEAN])
    batch = jax.jit(jax.vmap(draws))(jax.random.split(key), means)
    return np.max([draws_error(own, mean) for own, mean in zip(batch, means, strict=True)])


@check
def matrix_product(key, product=jnp.matmul):
    """The coefficients are thousands of standard deviations from 0, so TF32 would move them."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(256, 16))
    y = x @ rng.normal(0, 100, 16) + rng.normal(size=256)
    covariance = np.linalg.inv(x.T @ x)
    mean = covariance @ x.T @ y

    def logdensity(b):
        return -0.5 * jnp.sum((y - product(x, b)) ** 2)

    result = jaxmc.sample(key, logdensity, jnp.asarray(mean), num_chains=256, num_draws=100)
    return draws_error(result.draws, mean, np.sqrt(np.diag(covariance)))


@check
def from_numpy(key):
    law = jaxmc.interop.from_numpy(
        lambda x: -0.5 * np.sum(((x - MEAN) / SD) ** 2), lambda x: (MEAN - x) / SD**2
    )
    kernel = mcmc.HMC(0.6, 2, metric=SD**2)
    return draws_error(jaxmc.sample(key, law, START, kernel, num_draws=500, num_warmup=50).draws)


# Ensembles


@check
def stretch(key):
    result = jaxmc.sample(key, normal, START, ensemble.Stretch(32), num_draws=2000)
    return draws_error(result.draws, walkers=True)


@check
def parallel_tempering(key):
    """The modes are too far apart for one chain, and all chains start in the lighter."""
    weights, modes = np.array([0.3, 0.7]), np.array([-6.0, 6.0])

    def logdensity(x):
        return jax.nn.logsumexp(np.log(weights) - 0.5 * (x - modes) ** 2)

    kernel = ensemble.ParallelTempering(mcmc.RandomWalk(), 8)
    mean = weights @ modes
    draws = jaxmc.sample(key, logdensity, -6.0, kernel, num_draws=4000).draws
    return draws_error(draws, mean, np.sqrt(1 + weights @ modes**2 - mean**2))


# Particles


def evidence_error(method, key):
    prior = jaxmc.exact.MultivariateNormal(jnp.zeros(3), 25 * jnp.eye(3))
    result = method(key, prior, normal, 2000)
    marginal = stats.multivariate_normal(cov=COVARIANCE + 25 * np.eye(3)).logpdf(MEAN)
    truth = marginal + 0.5 * np.linalg.slogdet(2 * np.pi * COVARIANCE)[1]
    return error(result.log_evidence, result.log_evidence_stderr, truth, 0.1)


@check
def tempered(key):
    return evidence_error(jaxmc.smc.tempered, key)


@check
def nested(key):
    return evidence_error(jaxmc.smc.nested, key)


@check
def particle_filter(key):
    observations = np.random.default_rng(0).normal(0, 1.5, 20)
    mean, variance, log_evidence = 0.0, 1.0, 0.0
    for y in observations:  # the Kalman filter
        mean, variance = 0.9 * mean, 0.9**2 * variance + 1
        log_evidence += stats.norm.logpdf(y, mean, np.sqrt(variance + 1))
        gain = variance / (variance + 1)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance

    model = jaxmc.smc.StateSpace(
        jax.random.normal,
        lambda key, x: 0.9 * x + jax.random.normal(key),
        lambda x, y: jax.scipy.stats.norm.logpdf(y, x),
    )
    run = jax.vmap(lambda key: jaxmc.smc.bootstrap_filter(key, model, observations, 2000))
    runs = run(jax.random.split(key, 32))
    # The evidence is unbiased, and its logarithm is not.
    values = np.column_stack([np.exp(runs.log_evidence - log_evidence), runs.means[:, -1]])
    return replicate_error(values, [1, mean], 0.05)


# Estimates and fits


@check
def estimate(key):
    result = jaxmc.estimate(key, lambda key: jnp.exp(jax.random.normal(key)), 4_000_000)
    return estimate_error(result, np.exp(0.5), 0.002)


@check
def unit_cube(key):
    design = jaxmc.integrate.Sobol(64)
    result = jaxmc.integrate.unit_cube(key, lambda u: jnp.exp(jnp.sum(u)), 5, 2**16, design)
    return estimate_error(result, (np.e - 1) ** 5, 0.005)


@check
def importance(key):
    proposal = jaxmc.exact.MultivariateNormal(jnp.zeros(3), jnp.diag(4 * SD**2))
    result = jaxmc.integrate.importance(key, lambda x: x, normal, proposal, 200_000)
    return estimate_error(result, MEAN, 0.05)


@check
def laplace(key):
    """The target is not normal, so the evidence rests on the weights as well as on the fit."""
    fit = jaxmc.approx.laplace(key, lambda x: jnp.sum(20 * x - jnp.exp(x)), START)
    np.testing.assert_allclose(fit.location, np.log(20), rtol=1e-3)
    return estimate_error(fit.log_evidence, 3 * np.log(np.arange(1, 20)).sum(), 0.02)


# Derivatives, all of E x² = s² under N(0, s²), at s = 1.5


def scaled(x, s):
    return -0.5 * (x / s) ** 2


@check
def grad_of_expectation(key):
    def mean_square(s, key):
        return jaxmc.expectation(key, jnp.square, jaxmc.Target(scaled, s), 0.0, mcmc.MALA())

    slopes = [jax.grad(mean_square)(1.5, own) for own in jax.random.split(key, 12)]
    return replicate_error(slopes, 3, 0.1)


@check
def pathwise(key):
    slope = jaxmc.diff.pathwise(key, lambda key, s: (s * jax.random.normal(key)) ** 2, 1.5, 10**6)
    return estimate_error(slope, 3, 0.01)


@check
def sensitivity(key):
    result = jaxmc.sample(key, jaxmc.Target(scaled, 1.5), 0.0, mcmc.MALA(), num_draws=5000)
    return estimate_error(jaxmc.sensitivity(jnp.square, result), 3, 0.2)


# Checkpoints


@check
def resume(key):
    """A GPU need not repeat a run bit for bit. But stored draws must stay, and the law hold."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.jaxmc")
        sample = functools.partial(jaxmc.sample, key, normal, START, checkpoint=path)
        early = np.array(sample(num_draws=500).draws)
        np.testing.assert_array_equal(jaxmc.load(path).draws, early)
        whole = sample(num_draws=1500).draws
        np.testing.assert_array_equal(jaxmc.load(path).draws, whole)
    np.testing.assert_array_equal(whole[:, :500], early)
    return draws_error(whole[:, 500:])


@check
def save_and_load(key):
    result = jaxmc.sample(key, normal, START)
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, "result.jaxmc"))
        loaded = jaxmc.load(Path(folder, "result.jaxmc"), normal)
    np.testing.assert_array_equal(loaded.draws, result.draws)
    return draws_error(jaxmc.sample(jax.random.fold_in(key, 1), normal, loaded).draws)


def run(name, key):
    """Print the row of a check, and return whether it passed."""
    began, worst, notes = time.perf_counter(), np.nan, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxmc.SamplingWarning)
        try:
            worst = float(CHECKS[name](key))
        except Exception as failure:
            traceback.print_exc()
            notes.append(f"{type(failure).__name__}: {failure}")
    passed, seconds = worst <= LIMIT, time.perf_counter() - began
    notes += dict.fromkeys(str(warning.message) for warning in caught)
    outcome = " ".join(" ".join(["ok" if passed else "FAILED", *notes]).split())
    print(f"| {name} | {worst:.2f} | {seconds:.1f} | {outcome[:200]} |", flush=True)
    return passed


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CHECKS))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(arguments)
    if unknown := [name for name in args.names if name not in CHECKS]:
        parser.error(f"there is no check {unknown[0]}; choose from {', '.join(CHECKS)}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    print("| Check | Error, in standard errors | Seconds | Outcome |\n| --- | --- | --- | --- |")
    # A check's key does not depend on which others are run.
    keys = dict(zip(CHECKS, jax.random.split(jax.random.key(args.seed), len(CHECKS)), strict=True))
    if failed := [name for name in args.names or CHECKS if not run(name, keys[name])]:
        sys.exit(f"Failed: {', '.join(failed)}. Please report it, with the table.")


if __name__ == "__main__":
    main()
