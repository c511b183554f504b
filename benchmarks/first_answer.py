"""The waits of a person who works on one model. `benchmarks.nuts` reports them.

Each is a default `sample` and its summary: in a new process, then with an edited prior, and then
in a second process that finds the first one's persistent compilation cache.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

import jax
import numpy as np

from benchmarks import posteriors
from benchmarks.samplers import timed

PHASES = {
    "tracing": "jaxpr_trace_duration",
    "lowering": "jaxpr_to_mlir_module_duration",
    "compiling": "backend_compile_duration",
}


def measure(posteriordb, name):
    command = [sys.executable, "-m", "benchmarks.first_answer", posteriordb, name]
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        cold, warm = (json.loads(subprocess.check_output(command, env=settings)) for _ in range(2))
    return {"first_answer": cold[0], "edited": cold[1], "cached": warm[0], "phases": cold[2]}


def phases(spans, seconds):
    """Where a wait went. Where two phases overlap, on different threads, the earlier one counts."""
    times = np.linspace(0, seconds, 10_000)
    left, shares = np.ones(len(times), bool), {}
    for name, event in PHASES.items():
        busy = np.any([(a <= times) & (times < b) for e, a, b in spans if e.endswith(event)], 0)
        shares[name], left = np.mean(left & busy) * seconds, left & ~busy
    return shares | {"imports and running": np.mean(left) * seconds}


def main(posteriordb, name):
    import jaxmc

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxmc.SamplingWarning)
    posterior, key = posteriors.load(name, posteriordb), jax.random.key(0)
    starts = np.random.default_rng(0).uniform(-2, 2, (4, posterior.dim))

    def wait(logdensity):
        sample = functools.partial(jaxmc.sample, key, logdensity, starts, per_chain=True)
        return timed(lambda: str(sample().summary()))[1]

    def edited(v):
        return posterior.logdensity(v) + posteriors.student(v[0], 3, 0.0, 100.0)

    spans, began = [], time.time()
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: spans.append((event, start - began, end - began))
    )
    first = wait(posterior.logdensity)
    print(json.dumps([first, wait(edited), phases(spans, first)]))


if __name__ == "__main__":
    main(*sys.argv[1:])
