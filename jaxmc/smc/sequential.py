"""Sequential importance sampling with resampling, for any model that is given step by step."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.checks import as_key, as_size, check_memory
from jaxmc.core.devices import entry_point
from jaxmc.core.errors import warn
from jaxmc.core.position import as_position
from jaxmc.core.pytree import PyTree, cast_like, num_bytes, take
from jaxmc.core.status import Status
from jaxmc.diagnostics.weights import weight_ess
from jaxmc.exact.distribution import as_function
from jaxmc.smc import blind_spots
from jaxmc.smc.model import Process
from jaxmc.smc.particles import (
    Particles,
    equal_weights,
    has_collapsed,
    reweight,
    select_ancestors,
    status_of,
    weighted_mean,
)
from jaxmc.smc.resample import systematic


class Run(Particles):
    """The `Particles` after the last step, and what was recorded at each step.

    Attributes:
        ess: The effective size of the weights after each step.
        resampled: Whether each step began by resampling.
        running_log_evidence: log Ẑ after each step.
        means: The weighted mean of `f` after each step, or `None`.
        paths: Each final particle's line of ancestors x₀, …, x_T, with leading axes (particle,
            step), or `None`. They have the weights `log_weights`.
    """

    ess: Array
    resampled: Array
    running_log_evidence: Array
    means: PyTree
    paths: PyTree


@entry_point
def run(
    key: Array,
    model: Process,
    inputs: PyTree,
    num_particles: int,
    *,
    resampler: Callable[..., Array] | None = systematic,
    threshold: Any = 0.5,
    f: Callable[[PyTree], PyTree] | None = None,
    paths: bool = False,
) -> Run:
    """Resample, move and weigh a population of particles, once for each input.

    With W the normalised weights on entering a step, Ẑ = ∏ₜ∑ᵢWᵢGₜ(xᵢ) is unbiased for
    Z = E∏ₜGₜ under every resampling rule (Del Moral 2004). Derivatives pass through the moves and
    the weights, and account for resampling. They are consistent if the moves are smooth in the
    parameters, or do not depend on them. If a parameter moves a jump, they are NaN.

    Args:
        key: A random key.
        model: A `Model`.
        inputs: What the model is told at each step: a pytree with a leading axis of steps. A whole
            number T stands for 0, …, T − 1.
        num_particles: The size of the population.
        resampler: A scheme from `smc.resample`, or `None` never to resample.
        threshold: Resample when the effective size is below this share of the particles. 1 means
            at every step, and 0 never.
        f: A function of one particle, whose weighted mean is recorded after each step.
        paths: Whether to keep whole paths, which takes memory for every step.

    Raises:
        ValueError: If a log weight is NaN or +inf, or all weights become zero. Under `jit` these
            show in `status`.

    Examples:
        The chance that a normal random walk stays positive for two steps is 3/8.

        >>> model = jaxmc.smc.Model(
        ...     initial=lambda key: 0.0,
        ...     move=lambda key, x, t: x + jax.random.normal(key),
        ...     log_weight=lambda previous, x, t: jnp.where(x > 0, 0.0, -jnp.inf))
        >>> result = jaxmc.smc.run(jax.random.key(0), model, 2, 10_000)
        >>> bool(abs(jnp.exp(result.log_evidence) - 3 / 8) < 0.02)
        True
    """
    if not isinstance(model, Process):
        raise TypeError(f"model must be a jaxmc.smc.Model, not {type(model).__name__}.")
    if np.isscalar(inputs) or getattr(inputs, "shape", None) == ():
        inputs = np.arange(as_size("inputs", inputs))
    key, inputs = as_key(key), as_steps("inputs", inputs)
    if is_concrete(threshold) and not (np.ndim(threshold) == 0 and 0 <= threshold <= 1):
        raise ValueError(f"threshold must be a share from 0 to 1, but it is {threshold}.")
    f = None if f is None else as_function("f", f)
    result = _run(
        key,
        model,
        inputs,
        None if resampler is None else as_function("resampler", resampler),
        float(threshold) if is_concrete(threshold) else threshold,
        f,
        as_size("num_particles", num_particles),
        bool(paths),
    )
    if is_concrete(result.status):
        _report(result, model)
    return blind_spots.guard(result, key, model, inputs, f)


def as_steps(name: str, inputs: PyTree) -> PyTree:
    """Require arrays that share a leading axis."""
    if not any(np.size(leaf) for leaf in jax.tree.leaves(inputs)):
        raise ValueError(f"{name} is empty. It needs an entry for each step.")
    inputs = as_position(inputs, name)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(inputs)}
    if len(lengths) > 1 or lengths == {()}:
        raise ValueError(
            f"Every array in {name} needs the same leading axis, with an entry for each step, "
            f"but their shapes are {jax.tree.map(np.shape, inputs)}."
        )
    return inputs


@functools.partial(jax.jit, static_argnames=("size", "keep_paths"))
def _run(
    key: Array,
    model: Process,
    inputs: PyTree,
    resampler: Any,
    threshold: Array,
    f: Any,
    size: int,
    keep_paths: bool,
) -> Run:
    everyone, num_steps = jnp.arange(size, dtype=jnp.int32), len(jax.tree.leaves(inputs)[0])
    advance = jax.vmap(model.advance, (0, 0, None))
    first, scores = jax.vmap(model.start)(noise.fold_in(noise.fold_in(key, 0), everyone))
    moved, increments = jax.eval_shape(
        advance, noise.fold_in(key, everyone), first, take(inputs, 0)
    )
    first, dtype = _like(moved, first), jnp.promote_types(increments.dtype, jnp.float32)
    remedy = "Use fewer particles, or record means with f in place of paths."
    check_memory("The particles", num_bytes(first) * (3 + 2 * num_steps * keep_paths), remedy)

    def step(carry: Any, entry: Any) -> Any:
        (particles, log_weights, is_due), (index, data) = carry, entry
        step_key, ancestors = noise.fold_in(key, index), everyone

        words = noise.key_words(noise.fold_in(step_key, size))

        def resample() -> Any:
            chosen, weights = select_ancestors(noise.from_words(words), resampler, log_weights)
            return take(particles, chosen), weights, chosen

        if resampler is not None:
            unchanged = particles, log_weights, ancestors
            particles, log_weights, ancestors = lax.cond(is_due, resample, lambda: unchanged)
        particles, increments = advance(noise.fold_in(step_key, everyone), particles, data)
        log_weights, factor = reweight(log_weights, increments.astype(dtype))

        ess = weight_ess(log_weights)
        mean = None if f is None else weighted_mean(log_weights, jax.vmap(f)(particles))
        record = factor, ess, is_due, mean, (particles, ancestors) if keep_paths else None
        is_low = ess < jnp.where(threshold >= 1, jnp.inf, threshold * size)
        return (particles, log_weights, is_low & (resampler is not None)), record

    start = first, equal_weights(size, dtype) + scores.astype(dtype), jnp.bool_(False)
    (particles, log_weights, _), records = lax.scan(
        step, start, (1 + jnp.arange(num_steps), inputs)
    )
    factors, ess, resampled, means, history = records

    in_range = (threshold >= 0) & (threshold <= 1)
    running = jnp.cumsum(factors) + jnp.where(in_range, 0, jnp.nan).astype(dtype)
    status = status_of(running[-1], jnp.any(has_collapsed(ess, size)))
    status = jnp.where(in_range, status, Status.BAD_ARGUMENT).astype(jnp.int32)
    paths = _trace_back(first, *history) if keep_paths else None
    return Run(particles, log_weights, running[-1], status, ess, resampled, running, means, paths)


def _like(moved: PyTree, first: PyTree) -> PyTree:
    """The initial particles, in the types that a move gives them."""
    before, after = (jax.tree.map(lambda leaf: leaf.shape[1:], tree) for tree in (first, moved))
    if before != after:
        raise ValueError(
            f"A particle starts with the shapes {before}, but has {after} after a move. "
            "Keep its structure fixed, and pad whatever grows."
        )
    return cast_like(first, moved)


def _trace_back(first: PyTree, history: PyTree, ancestors: Array) -> PyTree:
    def back(line: Array, entry: Any) -> tuple[Array, PyTree]:
        particles, parents = entry
        return parents[line], take(particles, line)

    last = jnp.arange(ancestors.shape[1], dtype=jnp.int32)
    roots, later = lax.scan(back, last, (history, ancestors), reverse=True)
    return jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], b]).swapaxes(0, 1), take(first, roots), later
    )


def _report(result: Run, model: Process) -> None:
    status = int(result.status)
    if status == Status.OK:
        return
    running, ess = np.asarray(lax.stop_gradient((result.running_log_evidence, result.ess)))
    step = np.argmin(np.isfinite(running))
    if status == Status.NOT_FINITE:
        raise ValueError(f"A log weight was NaN or +inf at step {step}. {model.advice_on_nan}")
    if status == Status.ZERO_WEIGHTS:
        raise ValueError(
            f"Every weight was zero after step {step}. Use more particles, or moves that reach "
            "the states that have weight."
        )
    warn(
        f"The weights collapsed: at step {ess.argmin()}, {len(result.log_weights):,} particles "
        f"were worth {ess.min():.1f}. {model.advice_on_collapse}"
    )
