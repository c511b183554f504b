"""`interop.from_numpy` against emcee, on the same NumPy function and the same walkers.

Each side makes the stretch move with a = 2 in float64, and stores every step. The best of several
runs counts, and compilation is timed apart.
"""

import argparse
import multiprocessing
import time
import warnings

import emcee
import numpy as np
from scipy import stats

DIM = 5
X = np.random.default_rng(0).normal(size=(200, DIM))
Y = X.sum(1) + np.random.default_rng(1).normal(size=200)


def in_numpy(x):
    return -0.5 * np.sum((x @ X.T - Y) ** 2, -1)


def in_scipy(x):
    return stats.norm.logpdf(Y, X @ x).sum()


def costly(x):
    """About a millisecond of Python."""
    return in_numpy(x) + 0 * sum(map(abs, range(40_000)))


def run_emcee(function, walkers, num_steps, vectorized=False, pool=None):
    sampler = emcee.EnsembleSampler(*walkers.shape, function, vectorize=vectorized, pool=pool)
    sampler.run_mcmc(walkers, num_steps)
    return sampler.acceptance_fraction.mean()


def run_jaxmc(function, walkers, num_steps, **options):
    import jax  # not in the pool's processes

    import jaxmc

    jax.config.update("jax_enable_x64", True)
    target = jaxmc.interop.from_numpy(function, **options)
    kernel = jaxmc.ensemble.Stretch(walkers=walkers, step_size=1.0)
    lengths = {"num_chains": 1, "num_draws": num_steps, "num_warmup": 0}
    # One ensemble needs far more steps than these to pass R-hat.
    with warnings.catch_warnings(action="ignore", category=jaxmc.SamplingWarning):
        result = jaxmc.sample(jax.random.key(0), target, walkers[0], kernel, **lengths)
    return float(result.info.acceptance.mean())


def compare(name, function, num_walkers, num_steps, **options):
    walkers = 1 + 0.07 * np.random.default_rng(0).normal(size=(num_walkers, DIM))
    seconds, rates = np.zeros((5, 2)), [0, 0]
    for repeat, side in np.ndindex(seconds.shape):
        start = time.perf_counter()
        rates[side] = (run_jaxmc, run_emcee)[side](function, walkers, num_steps, **options)
        seconds[repeat, side] = time.perf_counter() - start
    assert abs(rates[0] - rates[1]) < 0.05
    best = seconds[1:].min(0)
    each = 1e6 * best / num_walkers / num_steps
    return [name, num_walkers, *each, best[1] / best[0], seconds[0, 0] - best[0]]


def main():
    from benchmarks.tables import print_table

    argparse.ArgumentParser(description=__doc__).parse_args()
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        rows = [
            compare("NumPy", in_numpy, 12, 2000),
            compare("NumPy", in_numpy, 32, 1000),
            compare("NumPy", in_numpy, 256, 200),
            compare("NumPy, vectorized", in_numpy, 32, 2000, vectorized=True),
            compare("SciPy", in_scipy, 32, 300),
            compare("Costly", costly, 32, 40),
            compare("Costly, a pool of two", costly, 32, 40, pool=pool),
        ]
    header = ["Function", "Walkers", "jaxmc, µs a walker step", "emcee", "Ratio"]
    print_table([*header, "Compilation, s"], rows)


if __name__ == "__main__":
    main()
