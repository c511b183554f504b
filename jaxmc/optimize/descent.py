"""Stochastic gradient descent on an expectation, with the iterates averaged."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.checks import as_key, as_size
from jaxmc.core.devices import entry_point
from jaxmc.core.errors import warn_if
from jaxmc.core.estimate import Estimate
from jaxmc.core.moments import Moments
from jaxmc.core.pytree import PyTree, Struct, cast_like, take
from jaxmc.core.status import Status, with_named_status
from jaxmc.diff.support.doubts import anywhere, describe
from jaxmc.diff.support.jacobians import as_params
from jaxmc.exact.distribution import as_function, spoil
from jaxmc.mcmc.mechanics.accept import all_finite

_NUM_BATCHES = 8


@with_named_status
class Descent(Struct):
    """Where stochastic gradient descent ended.

    Attributes:
        params: The mean of the later iterates.
        stderr: Its standard error, from 8 batches of them. It is NaN if there were too few, and
            too small unless a batch is much longer than the optimiser's memory.
        last: The last iterate.
        gradient: An `Estimate` of the mean gradient over those iterates, near 0 at a minimum.
        status: A `Status`, for failures inside `jit`.
    """

    params: PyTree
    stderr: PyTree
    last: PyTree
    gradient: Estimate
    status: Array


@entry_point
def descend(
    key: Array,
    gradient: Callable[[Array, PyTree], Any],
    params: PyTree,
    optimizer: Any,
    num_steps: int,
    *,
    average: float = 0.5,
) -> Descent:
    """Minimise an expectation by following noisy gradients (Robbins and Monro 1951).

    Averaging the iterates removes most of their noise (Polyak and Juditsky 1992), so the learning
    rate need not fall to zero. A `SamplingWarning` says if the mean gradient is clearly not zero.

    Args:
        key: A random key.
        gradient: `gradient(key, params)` returns a pytree like `params`, or an `Estimate` of one,
            as the estimators of `jaxmc.diff` do. Each step has a new key.
        params: Where to start: any pytree.
        optimizer: An optax optimiser, such as `optax.adam(0.01)`.
        num_steps: How many updates.
        average: The share of the iterates, the last ones, to average. 0 keeps only the last.

    Raises:
        ValueError: If a gradient or an iterate is not finite. Under `jit` this shows in `status`.

    Examples:
        >>> import optax
        >>> loss = lambda key, m: (m - 3 - jax.random.normal(key)) ** 2
        >>> gradient = jax.grad(loss, argnums=1)
        >>> fit = jaxmc.optimize.descend(jax.random.key(0), gradient, 0.0, optax.sgd(0.1), 20_000)
        >>> round(float(fit.params), 1)
        3.0
    """
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(0.01), not {optimizer!r}.")
    if not is_concrete(average) or not 0 <= average <= 1:
        raise ValueError(f"average must be a Python number from 0 to 1, but it is {average}.")
    num_steps = as_size("num_steps", num_steps, bytes_each=0)
    # The first span is left out, and the others are the batches.
    first = num_steps - max(round(average * num_steps), 1)
    ends = np.append(0, np.linspace(first, num_steps, _NUM_BATCHES + 1)).astype(np.int32)
    functions = (as_function("gradient", f) for f in (gradient, optimizer.init, optimizer.update))
    result, moving, count = _descend(as_key(key), *functions, as_params(params), ends)

    if is_concrete(result.status) and result.status == Status.NOT_FINITE:
        raise ValueError(
            f"The gradient or the parameters were not finite at step {count - 1}. Lower the "
            "learning rate, clip the gradient, or transform parameters that must stay in a range."
        )
    warn_if(
        anywhere(moving),
        f"The descent has not converged: the mean gradient in {describe(moving, 'params')} is far "
        "from zero. Take more steps, or change the learning rate.",
    )
    return result


@jax.jit
def _descend(key: Array, gradient: Any, init: Any, update: Any, params: PyTree, ends: Array) -> Any:
    def slope_at(step: Array, params: PyTree) -> PyTree:
        slope = gradient(noise.fold_in(key, step), params)
        slope = slope.value if isinstance(slope, Estimate) else slope
        found, wanted = (jax.tree.map(jnp.shape, tree) for tree in (slope, params))
        if found != wanted:
            raise ValueError(
                f"gradient must return arrays with the shapes of params, {wanted}, but it "
                f"returned {found}. The expectation must be a scalar."
            )
        return jax.tree.map(lambda g, x: jnp.asarray(g, x.dtype), slope, params)

    def span(carry: Any, end: Array) -> Any:
        def advance(carry: Any) -> Any:
            (step, params, state, _), moments = carry
            slope = slope_at(step, params)
            change, state = update(slope, state, params)
            params = optax.apply_updates(params, change)
            sound = all_finite((slope, params))
            return (step + 1, params, state, sound), moments.add((params, slope))

        start = carry, Moments.zeros((params, params))
        return lax.while_loop(lambda carry: (carry[0][0] < end) & carry[0][3], advance, start)

    start = jnp.int32(0), params, init(params), jnp.bool_(True)
    (count, last, _, sound), spans = lax.scan(span, start, ends[1:])
    batches = take(spans, slice(1, None))
    total = batches.pool()
    (mean, slope), size = total.mean, total.count

    def batch_error(means: Array) -> Array:
        error = jnp.std(means, 0, ddof=1) / _NUM_BATCHES**0.5
        return jnp.where(size < _NUM_BATCHES, jnp.nan, error)

    stderr = jax.tree.map(batch_error, jax.vmap(lambda batch: batch.mean[0])(batches))
    slope_error = jax.tree.map(lambda v: jnp.sqrt(v / size), total.variance[1])
    # Gradients without noise never average to exactly zero, so compare with the early ones too.
    moving = jax.tree.map(
        lambda g, error, early: (
            (abs(g) > 6 * error) & (abs(g) > 1e-3 * abs(early).max()) & (size > 16)
        ),
        *(slope, slope_error, take(spans, 0).mean[1]),
    )
    status = jnp.select([~sound, anywhere(moving)], [Status.NOT_FINITE, Status.UNRELIABLE])
    status = status.astype(jnp.int32)
    mean = cast_like(mean, params)
    mean, last, slope = spoil(~sound, (mean, last, slope))
    ess = jax.tree.map(lambda g: jnp.full_like(g, size), slope)
    return (
        Descent(mean, stderr, last, Estimate(slope, slope_error, ess, status), status),
        moving,
        count,
    )
