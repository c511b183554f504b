"""`sample` under `jit`, `vmap` and `grad`, beside BlackJAX's window adaptation and NUTS.

python -m benchmarks.batches [compilation] [batches] [growth] [sizes]

The model is a logistic regression with 15 coefficients and 100 rows, in float32. Each fit has four
chains of 1,000 draws. What is compiled, or has its memory measured, gets a process of its own.
"""

import importlib
import json
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from benchmarks import peers
from benchmarks.samplers import timed
from benchmarks.tables import print_table

DIM, NUM_ROWS, REPEATS, LONG_SECONDS = 15, 100, 3, 60


def logistic(beta, x, y):
    logits = x @ beta
    return jnp.sum(y * logits - jnp.logaddexp(0, logits)) - jnp.sum(beta**2) / 2


def schools(v, y):
    """The centred eight schools, whose funnel needs new coordinates."""
    errors, (mu, log_tau), theta = np.array([15, 10, 16, 11, 9, 11, 10, 18.0]), v[:2], v[2:]
    prior = -((mu / 5) ** 2) / 2 - jnp.log1p(jnp.exp(2 * log_tau) / 25) - 7 * log_tau
    squares = ((theta - mu) / jnp.exp(log_tau)) ** 2 + ((y - theta) / errors) ** 2
    return prior - jnp.sum(squares) / 2


def simulate(model, count):
    """The keys, the start and so many data sets."""
    random, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), count)
    if model is schools:
        return keys, jnp.zeros(10), (jnp.asarray(random.normal(8, 13, (count, 8))),)
    x, beta = random.normal(size=(count, NUM_ROWS, DIM)), random.normal(size=(count, DIM, 1))
    y = (x @ beta)[..., 0] > random.logistic(size=(count, NUM_ROWS))
    return keys, jnp.zeros(DIM), (jnp.asarray(x), jnp.asarray(y, float))


def ours(model, start, **options):
    return lambda key, *data: jaxmc.sample(key, jaxmc.Target(model, *data), start, **options).draws


class _Untimed:
    def call(self, function, *args):
        return function(*args)


def blackjax(model, start, dense=False):
    def fit(key, *data):
        early, late = jax.random.split(key)
        starts = start + jax.random.uniform(early, (4, len(start)), minval=-1)
        return peers.blackjax_nuts(
            _Untimed(), late, lambda v: model(v, *data), starts, 1000, 1000, dense
        )

    return fit


def compile_seconds(program):
    """To trace, lower and compile."""
    keys, start, data = simulate(logistic, 1)
    key, (x, y) = keys[0], (leaf[0] for leaf in data)

    def loss(scales):
        target = jaxmc.Target(lambda beta, scales: logistic(beta, x * scales, y), scales)
        return jaxmc.expectation(key, lambda beta: beta[0] ** 2, target, start)

    function, args = {
        "blackjax": (blackjax(logistic, start), (key, x, y)),
        "sample": (ours(logistic, start), (key, x, y)),
        "sample, reparameterize=False": (ours(logistic, start, reparameterize=False), (key, x, y)),
        "grad(expectation)": (jax.grad(loss), (jnp.ones(DIM),)),
    }[program]
    for module in "blackjax", "jaxmc.diff":  # imports are not timed
        importlib.import_module(module)
    return timed(lambda: jax.jit(function).lower(*args).compile())[1]


def compilation():
    names = ["blackjax", "sample", "sample, reparameterize=False", "grad(expectation)"]
    times = np.min([[apart(compile_seconds, x) for x in names] for _ in range(REPEATS)], 0)
    rows = zip(names, times, times / times[0], strict=True)
    print_table(["Under jit", "Compilation, s", "Ratio to BlackJAX"], rows)


def run_apart_from_compiling(run):
    """Its value, the seconds that a first call took beyond a later one, and those of that."""
    value, first = timed(run)
    if first > LONG_SECONDS:  # only a peer, which has been compiled by then
        return value, 0.0, first
    value, seconds = peers.timed_warm(run)
    return value, max(first - seconds, 0), seconds


def measured(fit, args, looped=False):
    """The seconds to compile and to run, and the least bulk ESS of each data set."""
    if looped:
        members, ahead = list(zip(*args, strict=True)), 0.0
        draws, late, seconds = run_apart_from_compiling(lambda: [fit(*x) for x in members])
    else:
        compiled, ahead = timed(lambda: jax.jit(jax.vmap(fit)).lower(*args).compile())
        draws, late, seconds = run_apart_from_compiling(lambda: compiled(*args))
    return ahead + late, seconds, [jaxmc.diagnostics.ess(x).min() for x in map(np.asarray, draws)]


def batches():
    for model, count in (logistic, 64), (logistic, 1000), (schools, 100):
        keys, start, data = simulate(model, count)
        fits = {
            "jaxmc": (ours(model, start), False),
            "jaxmc, a Python loop": (ours(model, start), True),
            "BlackJAX, diagonal": (blackjax(model, start), False),
            "BlackJAX, dense": (blackjax(model, start, dense=True), False),
        }
        rows = []
        for name, (fit, looped) in fits.items():
            compiling, seconds, sizes = measured(fit, (keys, *data), looped)
            rate = np.nansum(sizes) / seconds
            rows.append([name, compiling, seconds, rate, (rows[0][3] if rows else rate) / rate])
        header = ["Compilation, s", "Run, s", "ESS/s", "jaxmc's ratio"]
        print_table([f"{count:,} data sets, {model.__name__}", *header], rows)


def peak_bytes():
    """On Linux. What `getrusage` tells would include the parent's peak."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def cost_of_batch(order, count, num_draws):
    """The seconds of a run, and the peak memory of its process in MB."""
    keys, start, data = simulate(logistic, count)
    fit = ours(logistic, start, num_draws=num_draws, vectorize=order == "vectorised" or None)
    with mock.patch("jaxmc.core.devices.on_cpu", lambda: order != "an accelerator's"):
        compiled = jax.jit(jax.vmap(fit)).lower(keys, *data).compile()
    seconds = run_apart_from_compiling(lambda: compiled(keys, *data).block_until_ready().size)[2]
    return seconds, peak_bytes() / 1e6


def growth():
    """At ten times the data sets, and at ten times the draws."""
    rows = []
    for order, count in ("default", 64), ("vectorised", 16), ("an accelerator's", 16):
        cases = (count, 1000), (10 * count, 1000), (count, 10_000)
        rows += [[order, *case, *apart(cost_of_batch, order, *case)] for case in cases]
    print_table(["Order of steps", "Data sets", "Draws", "Run, s", "Peak memory, MB"], rows)


def cost_of_position(dim, as_leaves, num_draws):
    """The seconds to a first summary, and the peak memory above JAX's own, over the draws'."""
    scales = np.linspace(1, 2, dim, dtype=np.float32)

    def logdensity(x):
        x = jnp.stack(list(x.values())) if as_leaves else x
        return -0.5 * jnp.sum((x / scales) ** 2)

    start = {f"x{i:03}": 0.0 for i in range(dim)} if as_leaves else np.zeros(dim, np.float32)
    key = jax.random.key(0)
    jax.jit(jnp.sum)(scales).block_until_ready()
    before = peak_bytes()
    _, seconds = timed(lambda: jaxmc.sample(key, logdensity, start, num_draws=num_draws).summary())
    return seconds, (peak_bytes() - before) / (4 * num_draws * scales.nbytes)


def sizes():
    times = [apart(cost_of_position, 300, as_leaves, 1000)[0] for as_leaves in (False, True)]
    print_table(["One vector of 300, s", "300 leaves, s", "Ratio"], [[*times, times[1] / times[0]]])
    rows = [[n, *apart(cost_of_position, 100_000, False, n)] for n in (100, 1000)]
    print_table(["Draws in 100,000 dimensions", "Seconds", "Peak memory over the draws'"], rows)


def apart(function, *args):
    """Call it in a new process."""
    call = json.dumps([function.__name__, *args])
    return json.loads(subprocess.check_output([sys.executable, "-m", __spec__.name, call]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    for part in sys.argv[1:] or ["compilation", "batches", "growth", "sizes"]:
        if part.startswith("["):
            name, *args = json.loads(part)
            print(json.dumps(globals()[name](*args)))
        else:
            globals()[part]()
