"""Promises that the package makes as a whole."""

import subprocess
import sys

import jax

import jaxmc
from jaxmc.core import Struct

IMPORT = """
import sys, jax
before = dict(jax.config.values)
import jaxmc
for name in dir(jaxmc):
    if name != "plot":
        getattr(jaxmc, name)
assert not jax._src.xla_bridge._backends
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "arviz", "numpyro", "pymc", "pytensor"} & sys.modules.keys()

traces = []
draw = jax.jit(lambda key: traces.append(key) or jaxmc.estimate(key, jax.random.normal, 10))
for seed in range(2):
    draw(jax.random.key(seed))
assert len(traces) == 1
"""


def test_importing_starts_and_changes_nothing_and_leaves_nothing_that_would_retrace():
    subprocess.run([sys.executable, "-c", IMPORT], check=True)


def test_every_public_name_is_documented():
    for package in (jaxmc, *(getattr(jaxmc, name) for name in jaxmc._PACKAGES)):
        assert all(getattr(package, name).__doc__ for name in package.__all__), package


def test_jit_tells_apart_two_classes_with_the_same_fields():
    apply = jax.jit(lambda node: node.apply())
    for power in range(20):

        class Scaled(Struct):
            value: float

            def apply(self, power=power):
                return self.value * power

        assert apply(Scaled(1.0)) == power
