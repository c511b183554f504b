"""What each shortcut of the private compiler package gains on the installed JAX.

    python -m benchmarks.shortcuts

A gain is the time without the shortcut over the time with it, the others being as the table of
versions has them. The two are timed in turn, and each figure is the best of seven.
"""

import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from benchmarks import posteriors
from benchmarks.tables import print_table
from jaxmc._compiler import compile_quickly, versions
from jaxmc._compiler.versions import Shortcut

KEY, RNG = jax.random.key(0), np.random.default_rng(0)


def regression(rows=200, columns=6):
    x, y = RNG.normal(size=(rows, columns)), RNG.normal(size=rows)
    return columns + 1, lambda v: posteriors.normal(y, x @ v[1:], jnp.exp(v[0]))


def softmax(rows=100):
    x, y = RNG.normal(size=(rows, 5)), np.eye(3)[RNG.integers(3, size=rows)]
    return 15, lambda v: jnp.sum(y * jax.nn.log_softmax(x @ v.reshape(5, 3))) - 0.5 * v @ v


def gaussian_process(size=12):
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


def nuts(model):
    """A job that draws with a tuned NUTS, for a fresh copy of the density."""
    dim, logdensity = model
    tuned = jaxmc.sample(KEY, logdensity, np.zeros(dim), num_draws=10)

    def job():
        fresh = functools.partial(logdensity)
        return lambda: jaxmc.sample(KEY, fresh, tuned, num_draws=2000).draws

    return job


def simulation():
    def simulate(key):
        first, second = jax.random.split(key)
        return jax.random.uniform(first, (5,)).min() + jax.random.normal(second)

    return lambda: jaxmc.estimate(KEY, simulate, 2_000_000)


def callback():
    logdensity = jaxmc.interop.from_numpy(lambda x: -0.5 * x @ x)
    kernel, options = jaxmc.ensemble.Stretch(32), {"num_chains": 1, "num_warmup": 0}
    return lambda: jaxmc.sample(KEY, logdensity, np.zeros(5), kernel, **options).draws


def compilation():
    """A job that compiles the fit of a metric."""
    from jaxmc.adapt import metric_fit

    def fit(draws):
        return metric_fit.fit(
            metric_fit.identity(draws[0, 0], True), draws, -draws, jnp.int32(9), 3.0
        )

    take_it = versions.installed()

    def run():
        versions.TESTED[jax.__version__] = take_it
        jax.clear_caches()
        lowered = jax.jit(fit).lower(np.ones((4, 96, 10)))
        began = time.perf_counter()
        compile_quickly(lowered)
        return time.perf_counter() - began

    return run


def first_call():
    """A job that compiles and runs a default `sample`."""
    (dim, logdensity), take_it = regression(), versions.installed()

    def run():
        versions.TESTED[jax.__version__] = take_it
        return jaxmc.sample(KEY, functools.partial(logdensity), np.zeros(dim)).draws

    return run


def gain(shortcut, job):
    release, runs = versions.installed(), []
    for shortcuts in (release.shortcuts & ~shortcut, release.shortcuts | shortcut):
        versions.TESTED[jax.__version__] = release._replace(shortcuts=shortcuts)
        runs.append(job())
        runs[-1]()
    times = np.array([[seconds(run) for run in runs] for _ in range(7)])
    versions.TESTED[jax.__version__] = release
    return times[:, 0].min() / times[:, 1].min()


def seconds(run):
    began = time.perf_counter()
    value = jax.block_until_ready(run())
    return value if isinstance(value, float) else time.perf_counter() - began


def main():
    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    jax.config.update("jax_enable_x64", True)
    jobs = {
        "regression, 200 rows": nuts(regression()),
        "regression, 5,000 rows": nuts(regression(5000)),
        "softmax": nuts(softmax()),
        "Gaussian process": nuts(gaussian_process()),
        "logistic, 100 rows": nuts(logistic(100)),
        "logistic, 1,000 rows": nuts(logistic(1000)),
        "simulation": simulation,
        "32 walkers in NumPy": callback,
        "fitting a metric": compilation,
        "a first call": first_call,
    }
    trials = {
        Shortcut.FUSION: ["regression, 200 rows", "logistic, 100 rows", "a first call"],
        Shortcut.INLINE_SUMS: [
            "regression, 200 rows",
            "regression, 5,000 rows",
            "logistic, 1,000 rows",
        ],
        Shortcut.SCATTER: ["logistic, 100 rows", "Gaussian process"],
        Shortcut.PRODUCT: ["softmax"],
        Shortcut.FACTORISATION: ["Gaussian process"],
        Shortcut.LOGARITHM: ["softmax", "logistic, 1,000 rows"],
        Shortcut.UNROLLED_RANDOM: ["simulation"],
        Shortcut.QUICK_COMPILATION: ["fitting a metric"],
        Shortcut.DIRECT_CALLBACK: ["32 walkers in NumPy"],
    }
    rows = [
        [
            shortcut.name,
            name,
            gain(shortcut, jobs[name]),
            "yes" if versions.uses(shortcut) else "no",
        ]
        for shortcut, names in trials.items()
        for name in names
    ]
    print_table(["Shortcut", "Model", f"Gain on JAX {jax.__version__}", "Taken"], rows)


if __name__ == "__main__":
    main()
