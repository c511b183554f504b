"""Compare methods by variance × time."""

import statistics
from collections.abc import Callable
from time import perf_counter

import jax
import numpy as np
from jax import Array

from jaxmc._compiler import is_tracing
from jaxmc.core.checks import as_count, as_key, check_callable
from jaxmc.core.devices import entry_point
from jaxmc.core.estimate import Estimate
from jaxmc.core.pytree import PyTree, Struct


class Efficiency(Struct):
    """What `efficiency` returns.

    Attributes:
        estimate: The result of the last run.
        seconds: The median time of a run, with compilation left out.
        variance_time: The mean stderr² of the runs times `seconds`. Lower is better: the ratio for
            two methods is the ratio of the times that they need to reach the same error.
    """

    estimate: Estimate
    seconds: float
    variance_time: PyTree


@entry_point
def efficiency(key: Array, method: Callable[[Array], Estimate], *, num_runs: int = 3) -> Efficiency:
    """Time a method, and multiply by its variance (Glynn and Whitt 1992).

    With independent draws the product does not depend on n, if a run lasts long enough to dwarf
    the overhead of a call. A first run, which compiles, is not timed.

    Args:
        key: A random key.
        method: Maps a key to an `Estimate`. Define the functions that it uses outside it, since a
            new function is compiled anew.
        num_runs: The number of timed runs.

    Returns:
        An `Efficiency`.

    Examples:
        >>> report = jaxmc.integrate.efficiency(
        ...     jax.random.key(0), lambda key: jaxmc.Estimate(value=1.0, stderr=0.5, ess=4.0))
        >>> float(report.variance_time / report.seconds)
        0.25
    """
    check_callable("method", method)
    if is_tracing():
        raise TypeError("efficiency measures time, so call it outside jit, vmap and grad.")
    seconds, variances = [], []
    for run_key in jax.random.split(as_key(key), as_count("num_runs", num_runs) + 1):
        start = perf_counter()
        estimate = jax.block_until_ready(method(run_key))
        seconds.append(perf_counter() - start)
        if not isinstance(estimate, Estimate):
            raise TypeError(f"method must return a jaxmc.Estimate, not {type(estimate).__name__}.")
        variances.append(jax.tree.map(lambda x: np.asarray(x, float) ** 2, estimate.stderr))
    typical = statistics.median(seconds[1:])
    product = jax.tree.map(lambda *runs: np.mean(runs, axis=0) * typical, *variances)
    return Efficiency(estimate, typical, product)
