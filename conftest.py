"""Settings and fixtures shared by the tests and the doctests."""

import contextlib
import gc
import importlib.util
import os
import warnings
from unittest import mock

# Idle OpenBLAS threads spin, which would halve the speed of parallel test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Every core has a worker, so to compile a program in parts only adds work.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import hypothesis
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxmc
from jaxmc._compiler import versions

gc.set_threshold(50_000)  # tracing makes many objects and little garbage
matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=15, database=None
)
hypothesis.settings.load_profile("seeded")

# These folders and files spend their time compiling, as doctests do. Others run optimised code.
COMPILE_BOUND = {"core", "diff", "exact", "interop", "manual", "optimize", "plot", "rules", "run"}
COMPILE_BOUND |= {"smc", "storage", "test_bad_input", "test_microcanonical", "test_untested"}
COMPILE_BOUND |= {"approx", "test_consumers", "test_unrolling"}
ALWAYS_OPTIMISED = {"test_hard_targets"}  # so that the runner is tested as users get it too
# CI runs these too, but the README's command would pass a quarter of an hour with them.
SLOW = {
    f"{folder}/test_{name}"
    for folder, names in {
        "_compiler": "untested",
        "approx": "fits uses",
        "core": "devices",
        "diff": "blind_spots chains heavy_tails meetings transport",
        "interop": "checking fitting modules pymc",
        "run": "accelerator batching devices floats funnels hard_targets machine many_chains "
        "members minibatch retune",
        "smc": "nested",
        "storage": "checkpoint",
        "tests": "consumers lowering",
    }.items()
    for name in names.split()
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if f"{item.path.parent.name}/{item.path.stem}" in SLOW:
            item.add_marker(pytest.mark.slow)
        if item.name.endswith(".from_pymc") and not importlib.util.find_spec("pymc"):
            item.add_marker(pytest.mark.skip("The example needs PyMC."))


def pytest_addoption(parser):
    parser.addoption("--untested-jax", action="store_true", help="use public interfaces only")


def pytest_configure(config):
    if config.getoption("--untested-jax"):
        versions.TESTED.clear()
    # ArviZ 0.x writes a file at its first import of the day, and two workers would race for it.
    if not hasattr(config, "workerinput"):
        with contextlib.suppress(ImportError), warnings.catch_warnings(action="ignore"):
            importlib.import_module("arviz")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jaxmc=jaxmc)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly(request):
    path, before = request.path, jax.config.read("jax_disable_most_optimizations")
    quick = bool({path.parent.name, path.stem} & COMPILE_BOUND) or not path.stem.startswith("test_")
    with configured(
        "jax_disable_most_optimizations", before or (quick and path.stem not in ALWAYS_OPTIMISED)
    ):
        yield


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_code(tmp_path_factory):
    """Many files compile the same programs. The workers' folders have one parent for this run."""
    folder = tmp_path_factory.getbasetemp()
    shared = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    jax.config.update("jax_compilation_cache_dir", str(shared / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@contextlib.contextmanager
def configured(name, value):
    """A setting of JAX, in this process and in those that it starts."""
    before = jax.config.read(name)
    jax.config.update(name, value)
    with mock.patch.dict(os.environ, {name.upper(): str(value)}):
        yield
    jax.config.update(name, before)


@pytest.fixture
def x64():
    """Run a test in float64."""
    with jax.enable_x64(True):
        yield
