"""Sampling until the draws are good enough."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_tracing
from jaxmc.core.checks import as_count, check_memory, check_positive
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import PyTree, num_bytes
from jaxmc.core.status import Status
from jaxmc.diagnostics.runs import checks, mixing
from jaxmc.run.job import make_job
from jaxmc.run.result import Result
from jaxmc.run.sampling import go_on, run_eagerly

_FIRST_DRAWS = 250
_LEAST_GROWTH, _MOST_GROWTH, _MARGIN = 1.3, 4.0, 1.1


@entry_point
def sample_until(
    key: Array,
    target: Any,
    position: PyTree,
    kernel: Any = None,
    *,
    min_ess: float = 1000,
    max_rhat: float = mixing.LARGEST_RHAT,
    max_draws: int = 100_000,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    **sample_options: Any,
) -> Result:
    """Lengthen a run until every parameter has this bulk and tail ESS, and this R-hat.

    The draws are those that `sample` would give for the final length. At the cap it warns, and the
    result's status is `CAP_REACHED`.

    Args:
        key: A JAX random key.
        target: As for `sample`.
        position: As for `sample`.
        kernel: As for `sample`.
        min_ess: The smallest effective sample size to accept, over all chains together.
        max_rhat: The largest R-hat to accept.
        max_draws: The cap on the draws of each chain.
        progress: As for `sample`.
        devices: As for `sample`.
        **sample_options: `num_chains`, `num_warmup`, `thin`, `keep`, `per_chain`, `vectorize`
            and `reparameterize`.

    Examples:
        >>> logdensity, kernel = lambda x: -0.5 * x**2, jaxmc.mcmc.RandomWalk(2.4)
        >>> result = jaxmc.sample_until(jax.random.key(0), logdensity, 0.0, kernel,
        ...                             min_ess=5000, num_warmup=0)
        >>> bool(result.summary().ess_bulk[0] >= 5000)
        True
    """
    if is_tracing():
        raise TypeError("sample_until cannot be traced, since its length depends on the draws.")
    check_positive("min_ess", min_ess)
    if not max_rhat > 1:
        raise ValueError(f"max_rhat must be above 1, but it is {max_rhat}.")
    max_draws = as_count("max_draws", max_draws, 4)
    first = min(_FIRST_DRAWS, max_draws)
    job = make_job(key, target, position, kernel, num_draws=first, **sample_options)
    result = run_eagerly(job, progress, devices=devices)

    while True:
        table, count = result.summary(), result.num_draws
        # A constant has no ESS, and no length would give it one.
        varies = table.sd != 0 if np.any(table.sd != 0) else slice(None)
        ess = np.min(np.fmin(table.ess_bulk, table.ess_tail)[varies])
        rhat = np.max(table.rhat[varies])
        if (reached := ess >= min_ess and rhat <= max_rhat) or count == max_draws:
            break
        growth = np.clip(
            np.nan_to_num(_MARGIN * min_ess / ess, nan=np.inf), _LEAST_GROWTH, _MOST_GROWTH
        )
        total = min(max_draws, int(growth * count))
        size = 2 * num_bytes((result.draws, result.info)) * total / count
        check_memory(
            f"{total:,} draws a chain", size, "Lower max_draws, or use thin or keep.", host=True
        )
        more = go_on(job, result, total - count, devices, progress)
        rows = [(part.draws, part.info) for part in (result, more)]
        draws, info = jax.tree.map(lambda *xs: jnp.asarray(np.concatenate(xs, axis=1)), *rows)
        result = more.replace(draws=draws, info=info)

    result, sentences = checks.judge(result)
    if not reached:
        result = result.replace(status=np.int32(Status.CAP_REACHED))
        sentences += (
            f"At the cap of {max_draws:,} draws the lowest ESS is {ess:.0f} and the worst R-hat "
            f"{rhat:.3f}, short of {min_ess} and {max_rhat}. Raise max_draws, or reparameterise.",
        )
    checks.warn(sentences)
    return result
