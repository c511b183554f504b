"""Fast, differentiable Monte Carlo on JAX."""

# SciPy and our packages need it, and a thread that outlives the main one could not import it.
import concurrent.futures.thread  # noqa: F401
import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

from jaxmc.core import Estimate, SamplingWarning, Status, Target
from jaxmc.core.minibatch import Minibatch
from jaxmc.core.noisy import Noisy

if TYPE_CHECKING:
    from jaxmc.diff import expectation, sensitivity
    from jaxmc.integrate import estimate
    from jaxmc.run import Cause, Result, Stream, load, sample, sample_until, stream

__version__ = "0.1.0"
__all__ = [
    "Cause",
    "Estimate",
    "Minibatch",
    "Noisy",
    "Result",
    "SamplingWarning",
    "Status",
    "Stream",
    "Target",
    "estimate",
    "expectation",
    "load",
    "sample",
    "sample_until",
    "sensitivity",
    "stream",
]
_HOMES = {"estimate": "integrate", "expectation": "diff", "sensitivity": "diff"}
_PACKAGES = {module.name for module in pkgutil.iter_modules(__path__)}
_PACKAGES -= {"_compiler", "_lbfgs", "run", "storage"}


def __getattr__(name: str) -> Any:
    """Load packages on first use, which keeps `import jaxmc` quick and free of matplotlib."""
    if name in _PACKAGES:
        return importlib.import_module(f"jaxmc.{name}")
    if name in __all__:
        return getattr(importlib.import_module(f"jaxmc.{_HOMES.get(name, 'run')}"), name)
    raise AttributeError(f"module 'jaxmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES])
