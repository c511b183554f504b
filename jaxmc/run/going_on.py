"""Going on from a batch of results, each member with its own key, target and tuning."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete
from jaxmc.core.batch import each_member
from jaxmc.core.checks import as_key
from jaxmc.core.pytree import is_key
from jaxmc.core.target import Estimated, as_target, member_ranks, spread_over
from jaxmc.diagnostics.runs import checks
from jaxmc.run.result import Result


def sample_batch(
    sample: Callable[[Array, Any, Result], Result], key: Any, target: Any, batch: Result
) -> Result:
    """`sample` for each member. The key and each array of the target may be shared or not."""
    shape, own = batch.batch_shape, batch.target
    if own is None:
        raise ValueError("This batch was loaded without its target. Give that to jaxmc.load.")
    ranks = member_ranks(own, shape)
    given = None if target is own else spread_over(as_target(target, Estimated), ranks, shape)

    def go_on(key: Array, target: Any, earlier: Result) -> Result:
        if earlier.batch_shape:
            return jax.vmap(go_on)(key, target, earlier)
        return sample(key, earlier.target if target is None else target, earlier)

    result = go_on(_keys(key, shape), given, batch)
    if is_concrete(result):
        each_member(checks.report, result)
    return result


def _keys(key: Any, shape: tuple[int, ...]) -> Array:
    """One key becomes another for each index, whatever the size of the batch."""
    words = 0 if is_key(key) else 1  # the last axis of an old-style key
    if np.ndim(key) > words:
        if np.shape(key)[: np.ndim(key) - words] != shape:
            raise ValueError(f"key must be one key, or have the batch's shape, {shape}.")
        return key
    keys, fold = as_key(key), jax.vmap(jax.vmap(jax.random.fold_in, (None, 0)), (0, None))
    for size in shape:
        keys = fold(keys.ravel(), jnp.arange(size)).reshape(*keys.shape, size)
    return keys
