"""What each shortcut of the private compiler package gains, or loses, on the installed JAX.

    python -m benchmarks.shortcuts [--jobs NAME ...]

A gain is the time without the shortcut over the time with it, the others being as the table of
versions has them. ALL compares the table with no shortcut at all. The runs are timed in turn, and
each figure is the best of five. The models reach the sizes at which each shortcut is given up.
"""

import argparse
import contextlib
import functools
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxmc
from benchmarks import posteriors
from benchmarks.samplers import timed
from benchmarks.tables import print_table
from jaxmc._compiler import compile_quickly, versions
from jaxmc._compiler.versions import Shortcut
from jaxmc.adapt import metric_fit

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
LOOP = Shortcut.FUSION | Shortcut.INLINE_SUMS | Shortcut.LOGARITHM


def regression(rows, columns=6):
    x, y = RNG.normal(size=(rows, columns)), RNG.normal(size=rows)
    return columns + 1, lambda v: posteriors.normal(y, x @ v[1:], jnp.exp(v[0]))


def softmax(rows):
    x, y = RNG.normal(size=(rows, 5)), np.eye(3)[RNG.integers(3, size=rows)]
    return 15, lambda v: jnp.sum(y * jax.nn.log_softmax(x @ v.reshape(5, 3))) - 0.5 * v @ v


def gaussian_process(size):
    times = np.linspace(0, 5, size)
    distances, y = (times[:, None] - times) ** 2, np.sin(times) + 0.2 * RNG.normal(size=size)

    def logdensity(v):
        covariance = jnp.exp(2 * v[0] - distances * jnp.exp(-2 * v[1]) / 2)
        covariance += jnp.exp(2 * v[2]) * np.eye(size)
        return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, covariance) - 0.5 * v @ v

    return 3, logdensity


def logistic(rows):
    posterior = posteriors.grouped_logistic(num_groups=10, num_rows=rows)
    return posterior.dim, posterior.logdensity


def varying_slopes(rows, groups=50):
    g, (x, y) = RNG.integers(groups, size=rows), RNG.normal(size=(2, rows))

    def logdensity(v):
        (a, b), scales = v[5:].reshape(2, groups), jnp.exp(v[2:5])
        prior = norm.logpdf(a, v[0], scales[0]) + norm.logpdf(b, v[1], scales[1])
        return jnp.sum(prior) + jnp.sum(norm.logpdf(y, a[g] + b[g] * x, scales[2]))

    return 2 * groups + 5, logdensity


def garch(rows):
    return 4, posteriors.garch({"y": RNG.normal(size=rows), "sigma1": 1.0}).logdensity


def nuts(build, size, num_draws):
    """Trajectories of 7 steps, too short to turn or be halved, so that all runs do equal work."""
    (dim, logdensity), kernel = build(size), jaxmc.mcmc.NUTS(1e-4, 3, min_depth=3)
    start = functools.cache(
        lambda: jaxmc.sample(KEY, logdensity, np.zeros(dim), kernel, num_warmup=0, num_draws=1)
    )

    def job():
        fresh = functools.partial(logdensity)  # so that no program is found again
        return lambda: jaxmc.sample(KEY, fresh, start(), num_draws=num_draws).draws

    return job


def simulation(size, num_draws):
    def job():
        def simulate(key):
            first, second = jax.random.split(key)
            return jax.random.uniform(first, (size,)).min() + jax.random.normal(second)

        return lambda: jaxmc.estimate(KEY, simulate, num_draws)

    return job


def callback():
    logdensity = jaxmc.interop.from_numpy(lambda x: -0.5 * x @ x)
    options = {"kernel": jaxmc.ensemble.Stretch(32), "num_chains": 1, "num_warmup": 0}
    return lambda: jaxmc.sample(KEY, logdensity, np.zeros(5), num_draws=300, **options).draws


def batch():
    (dim, logdensity), keys = regression(200), jax.random.split(KEY, 32)
    fresh = functools.partial(logdensity)
    fit = jax.jit(jax.vmap(lambda key: jaxmc.sample(key, fresh, np.zeros(dim)).draws))
    return lambda: fit(keys)


def compilation():
    def fit(draws):
        first = metric_fit.identity(draws[0, 0], True)
        return metric_fit.fit(first, draws, -draws, jnp.int32(9), 3.0)

    def run():
        draws = np.ones((4, 96, 10))
        return compile_quickly(jax.jit(functools.partial(fit)).lower(draws))(draws)

    return run


def first_call():
    dim, logdensity = regression(200)
    return lambda: jaxmc.sample(KEY, functools.partial(logdensity), np.zeros(dim)).draws


INDEXED = LOOP | Shortcut.SCATTER
JOBS = {
    "regression, 200 rows": (nuts(regression, 200, 3000), LOOP),
    "regression, 5,000 rows": (nuts(regression, 5000, 300), LOOP),
    "regression, 40,000 rows": (nuts(regression, 40_000, 30), LOOP),
    "logistic, 100 rows": (nuts(logistic, 100, 2000), INDEXED),
    "logistic, 10,000 rows": (nuts(logistic, 10_000, 30), INDEXED),
    "varying slopes, 1,000 rows": (nuts(varying_slopes, 1000, 500), INDEXED),
    "varying slopes, 10,000 rows": (nuts(varying_slopes, 10_000, 60), INDEXED),
    "GARCH, 20,000 rows": (nuts(garch, 20_000, 20), LOOP),
    "softmax, 100 rows": (nuts(softmax, 100, 1000), LOOP | Shortcut.PRODUCT),
    "softmax, 4,000 rows": (nuts(softmax, 4000, 30), LOOP | Shortcut.PRODUCT),
    "Gaussian process, 12 points": (
        nuts(gaussian_process, 12, 500),
        INDEXED | Shortcut.FACTORISATION | Shortcut.PRODUCT,
    ),
    "Gaussian process, 16 points": (
        nuts(gaussian_process, 16, 300),
        INDEXED | Shortcut.FACTORISATION | Shortcut.PRODUCT,
    ),
    "simulation, 6 numbers": (simulation(5, 2_000_000), Shortcut.UNROLLED_RANDOM),
    "simulation, 1,001 numbers": (simulation(1000, 20_000), Shortcut.UNROLLED_RANDOM),
    "32 walkers in NumPy": (callback, Shortcut.DIRECT_CALLBACK),
    "a batch of 32 runs": (batch, Shortcut.SPARE_CPU),
    "compiling a metric's fit": (compilation, Shortcut.QUICK_COMPILATION),
    "a first call": (first_call, Shortcut.FUSION),
}


@contextlib.contextmanager
def taking(shortcuts):
    release = versions.installed()._replace(shortcuts=shortcuts)
    with mock.patch.dict(versions.TESTED, {versions.minor(jax.__version__): release}):
        yield


def gains(job, relevant):
    """The gain of all shortcuts together, and of each one that the table takes."""
    taken = versions.installed().shortcuts
    choices = {"ALL": Shortcut(0)} | {one.name: taken & ~one for one in relevant & taken}
    runs, best = {}, {}
    for shortcuts in dict.fromkeys((taken, *choices.values())):
        with taking(shortcuts):
            runs[shortcuts] = job()
            timed(runs[shortcuts])
    for _ in range(5):
        for shortcuts, run in runs.items():
            with taking(shortcuts):
                best[shortcuts] = min(best.get(shortcuts, np.inf), timed(run)[1])
    return {name: best[shortcuts] / best[taken] for name, shortcuts in choices.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", default=[""], help="parts of their names")
    parts = parser.parse_args().jobs
    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    jax.config.update("jax_enable_x64", True)
    rows = (
        [name, ", ".join(f"{one} {gain:.2f}" for one, gain in gains(*entry).items())]
        for name, entry in JOBS.items()
        if any(part in name for part in parts)
    )
    print_table(["Job", f"Gains on JAX {jax.__version__}"], rows)


if __name__ == "__main__":
    main()
