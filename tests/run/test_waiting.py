"""What a first call compiles, what a second process need not, and what a person sees meanwhile."""

import json
import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc.run import progress
from tests.run.targets import GAUSSIAN, KEY, SCALES, START, assert_mean, gaussian, shape

SCRIPT = """
import collections, json, jax, jaxmc, numpy as np

key, events = jax.random.key(0), collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
result = jaxmc.sample(key, lambda x: -(x**2).sum() / 2, np.zeros(2, np.float32))
result.summary()
print(json.dumps([events["cache_misses"], events["cache_hits"], result.draws[0, -1].tolist()]))
"""


def test_a_first_call_compiles_three_programs_and_a_second_process_none(tmp_path):
    settings = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-c", SCRIPT]
    first, second = (json.loads(subprocess.check_output(command, env=settings)) for _ in range(2))
    assert first[:2] == [3, 0]
    assert second == [0, 3, first[2]]


def test_compiling_is_announced_only_when_it_happens_and_someone_watches(monkeypatch, capsys):
    def shown(logdensity, **options):
        kernel = jaxmc.mcmc.MALA(1.0, metric=SCALES**2)
        jaxmc.sample(KEY, logdensity, START, kernel, num_warmup=0, **options)
        return capsys.readouterr().err

    def watched(x):
        return gaussian(x, SCALES)

    assert shown(lambda x: gaussian(x, SCALES)) == ""
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    assert shown(lambda x: gaussian(x, SCALES), progress=False) == ""
    assert "Compiling" in shown(watched)
    assert "Compiling" not in shown(watched)


def test_a_normal_law_takes_a_short_warm_up_and_about_three_gradients_a_draw():
    result = jaxmc.sample(KEY, GAUSSIAN, START)
    assert result.kernel.near_normal
    assert result.warmup.num_steps < 60
    assert np.mean(result.info.num_steps) < 3.5
    assert_mean(result, lambda x: jnp.stack([x**2, x**4]), np.stack([SCALES**2, 3 * SCALES**4]))


def test_another_law_keeps_the_leapfrog():
    assert not jaxmc.sample(KEY, shape("Laplace"), START).kernel.near_normal
