"""Common random numbers for Markov chains."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from jaxmc.core.checks import as_count, as_key
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import PyTree
from jaxmc.core.target import as_target
from jaxmc.run import Result, sample


@entry_point
def common_chains(
    key: Array,
    targets: Sequence[Any],
    position: PyTree,
    kernel: Any = None,
    *,
    burn_in: int = 500,
    **sample_options: Any,
) -> tuple[Result, ...]:
    """Run one kernel under several targets, with the same tuning, starts and noise.

    The kernel is tuned on the first target. Each run is a valid chain for its own target, and
    the noise of their difference largely cancels if the kernel pulls nearby chains together.
    `Langevin`, `SmoothSlice` and Gibbs samplers do so best. Each accept decision that differs parts
    the chains for a while. For the error of a difference, give the differences of paired draws to
    `diagnostics.mean_estimate`.

    Args:
        key: A random key.
        targets: A list of targets. If they differ only in their args, they compile once.
        position: A starting point, or a `Result` to go on from, as for `sample`.
        kernel: As for `sample`.
        burn_in: The steps in which each chain settles to its own target, after warm-up.
        **sample_options: Passed to `sample`. `checkpoint` is not allowed.

    Returns:
        A `Result` for each target.

    Examples:
        >>> normal = lambda x, mean: -0.5 * (x - mean) ** 2
        >>> targets = [jaxmc.Target(normal, mean) for mean in (0.0, 0.1)]
        >>> low, high = jaxmc.diff.common_chains(
        ...     jax.random.key(0), targets, 0.0, jaxmc.mcmc.Langevin(0.5), num_warmup=0)
        >>> round(float(np.mean(high.draws - low.draws)), 4)
        0.1
    """
    if not isinstance(targets, list | tuple) or not targets:
        raise TypeError("targets must be a list of targets, with one for each parameter value.")
    if sample_options.get("checkpoint") is not None:
        raise ValueError("checkpoint cannot be used here, because one file holds one run.")
    targets, burn_in = [as_target(target) for target in targets], as_count("burn_in", burn_in, 0)
    first, second = jax.random.split(as_key(key))
    options: dict[str, Any] = sample_options | {"num_draws": 1}
    tuned = sample(first, targets[0], position, kernel, **options)
    # With no target to compare with, every run refreshes its state, and so all share one program.
    tuned, options = tuned.replace(target=None), sample_options | {"num_warmup": burn_in}
    return tuple(sample(jax.random.clone(second), target, tuned, **options) for target in targets)
