"""The precision, the device and the memory that a call gets."""

import inspect
import re
import subprocess
import sys
import types
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxmc
from jaxmc import diff, exact, mcmc
from jaxmc.core import devices
from jaxmc.run import placement
from tests.release.interface import describe

KEY = jax.random.key(0)
MATRIX = np.array([[2.0, 1.0], [1.0, 2.0]], np.float32)
# These work in NumPy, run no function of the user's, or only build one.
PLAIN = re.compile(
    r"jaxmc\.((plot|markov|rng|core|models|integrate\.intervals)\..*|load|mcmc\.accept"
    r"|exact\.box_muller|optimize\.(geometric|logarithmic)|interop\.from_numpy"
    r"|integrate\.(conditioned|reweighted))"
)


def test_every_public_function_is_an_entry_point():
    entered, missing = devices.entry_point(print).__code__, []
    for name in describe():
        *owners, last = name.split(".")[1:]
        owner = jaxmc
        for part in owners:
            owner = getattr(owner, part)
        value = getattr(owner, last) if inspect.ismodule(owner) else None
        if inspect.isfunction(value) and value.__code__ is not entered:
            missing.append(name)
    assert "jaxmc.load" in missing
    assert not [name for name in missing if not PLAIN.fullmatch(name)]


@jax.custom_vjp
def square(x):
    return x @ MATRIX @ x


square.defvjp(lambda x: (square(x), x), lambda x, slope: (2 * slope * (MATRIX @ x),))
# Callable pytrees, which jaxmc does not wrap.
DENSITY = Partial(lambda x, scale=1.0: -0.5 * square(x / scale))
F = Partial(lambda x: x @ x)
DRAW = Partial(lambda key, s=1.0: F(s * jax.random.normal(key, (2,))))
ONES = np.ones(2, np.float32)


def own_loop(kernel):
    def run(s):
        target = jaxmc.Target(DENSITY, s)
        state = kernel.init(KEY, target, ONES)
        return jax.lax.scan(lambda x, _: kernel.step(KEY, target, x), state, length=2)[0].position

    return run


def transported(s):
    target, options = jaxmc.Target(Partial(lambda x, s: -F(x / s)), s), {"num_warmup": 0}
    kernel, estimator = mcmc.MALA(0.1), diff.Transport()
    return jaxmc.expectation(KEY, F, target, ONES, kernel, estimator=estimator, **options)


CALLS = {
    "target": lambda s: jaxmc.Target(DENSITY, s)(s * ONES),
    "own loop": own_loop(mcmc.MALA(0.1)),
    "own proposal": own_loop(mcmc.Metropolis(Partial(lambda key, x: x @ MATRIX))),
    "sample": lambda s: jaxmc.sample(KEY, DENSITY, s * ONES, num_warmup=0, keep=F).draws,
    "estimate": lambda s: jaxmc.estimate(KEY, Partial(DRAW, s=s), 1000).value,
    "late derivative": jax.grad(jax.jit(transported)),
    "law": lambda s: exact.Inversion(Partial(lambda u: F(s * u * ONES))).sample(KEY),
}


def precisions(function):
    text = jax.jit(function).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    return {"HIGHEST" if "HIGHEST" in line else "other" for line in products}


@pytest.mark.parametrize("name", CALLS)
def test_a_users_products_have_full_precision(name):
    assert precisions(CALLS[name]) == {"HIGHEST"}


@pytest.mark.parametrize("name", ["target", "estimate"])
def test_a_users_choice_of_precision_stands(name):
    with jax.default_matmul_precision("bfloat16"):
        assert "other" in precisions(CALLS[name])
    assert jax.config.jax_default_matmul_precision is None


def test_several_devices():
    subprocess.run([sys.executable, Path(__file__).with_name("placed.py")], check=True, timeout=600)


def test_the_strategy_is_not_the_default_backends():
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        assert devices.on_cpu()
    with mock.patch.object(devices, "working", lambda: types.SimpleNamespace(platform="gpu")):
        assert not devices.on_cpu()
        assert not placement.OneDevice(None, 4, False).on_cpu


def test_an_accelerator_starts_all_copies_before_it_waits():
    tree, events = [jnp.ones(2), jnp.zeros(3), KEY], []
    with (
        mock.patch.object(devices, "on_cpu", lambda: False),
        mock.patch.object(type(tree[0]), "copy_to_host_async", lambda _: events.append("start")),
        mock.patch.object(placement, "_to_host", lambda _: events.append("wait")),
    ):
        placement.OneDevice(None, 4, False).get(tree)
    assert events == ["start"] * 2 + ["wait"] * 3


def test_arrays_are_checked_against_the_memory_that_holds_them():
    small = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 3e8})
    with mock.patch.object(devices, "working", lambda: small):
        with pytest.raises(ValueError, match=r"the device has 0\.3 GB"):
            jaxmc.models.Ising(5000, 0.1)
        with pytest.raises(ValueError, match="this machine has"):
            jaxmc.markov.total_variation(np.full((2, 2), 0.5), 10**13)
    with mock.patch.object(devices, "host_memory", lambda: 1e8):
        small.memory_stats = lambda: {"bytes_limit": 8e10}
        with mock.patch.object(devices, "working", lambda: small):
            jaxmc.models.Ising(5000, 0.1)


@pytest.mark.skipif(sys.platform == "win32", reason="It reports no size of memory.")
@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": "1000"}),
        ("0::/jobs/7", {"jobs/7/memory.max": "1000", "jobs/memory.max": "max"}),
        ("0::/jobs/7", {"jobs/7/memory.max": "5000", "jobs/memory.max": "1000"}),
        ("5:cpu:/a\n4:memory:/jobs/7\n0::/", {"memory/jobs/memory.limit_in_bytes": "1000"}),
        ("4:memory,pids:/docker/abc", {"memory/memory.limit_in_bytes": "1000"}),
    ],
)
def test_a_cgroup_limits_the_hosts_memory(tmp_path, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    with mock.patch.object(devices, "_ROOT", tmp_path):
        assert devices.memory() == 1000


@pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
def test_a_small_machine_gets_no_other_estimator():
    target = jaxmc.Target(lambda x, s: -0.5 * (x / s) ** 2, 1.0)
    result = jaxmc.sample(KEY, target, 0.0, mcmc.MALA(0.5), num_warmup=0, num_draws=100)
    with (
        mock.patch.object(diff.support.controls, "_BYTES_PER_SCORE", 1e15),
        pytest.raises(ValueError, match=r"Use diff\.Covariance"),
    ):
        jaxmc.sensitivity(jnp.square, result, estimator=diff.Transport())


@pytest.mark.parametrize("on_cpu", [True, False])
def test_only_a_cpu_is_trusted_with_the_default_precision(on_cpu, monkeypatch):
    seen = set()

    def simulate(key):
        seen.add(jax.config.jax_default_matmul_precision)
        return jax.random.normal(key)

    monkeypatch.setattr(devices, "on_cpu", lambda: on_cpu)
    jaxmc.estimate(jax.random.key(0), simulate, 100)
    assert seen == {"default" if on_cpu else "highest"}
