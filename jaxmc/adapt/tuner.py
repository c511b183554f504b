"""Walk a kernel's tree of parts, and call the rules that its plan holds for each."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt import metric_fit, rules
from jaxmc.adapt.plan import Plan
from jaxmc.adapt.rules.rule import Ended, Gathered, Moved, Points, Pooled, Tuner
from jaxmc.core.pytree import cast_like, select


class Retuned(NamedTuple):
    """A whole tree after a window. The figures are the largest among its parts."""

    going_on: tuple[Any, Tuner]  # the kernel, and every chain's tuner
    ending: tuple[Any, Tuner]  # the same, if the next window is the last
    change: Array
    noise: Array
    metric_rank: Array
    stiffness: Any  # this one is the root's


def fill(plan: Plan, kernel: Any, state: Any) -> Any:
    """Give each unset setting its first guess."""
    for rule in plan.rules:
        kernel = rule.guess(kernel, state)
    return _with_parts(kernel, plan.map_parts(fill, kernel, state))


def start(plan: Plan, kernel: Any, state: Any, info: Any) -> Tuner:
    tuner = Tuner(parts=plan.map_parts(start, kernel, state, info))
    for rule in plan.rules:
        tuner = rule.start(kernel, tuner, state, info)
    return tuner


def trial(plan: Plan, kernel: Any, tuner: Tuner, tuning: Any) -> Any:
    for rule in plan.rules:
        kernel = rule.trial(kernel, tuner, tuning)
    return _with_parts(
        kernel, plan.map_parts(functools.partial(trial, tuning=tuning), kernel, tuner)
    )


def observe(plan: Plan, kernel: Any, tuner: Tuner, old: Any, new: Any, info: Any) -> Tuner:
    for rule in plan.rules:
        tuner = rule.observe(kernel, tuner, old, new, info)
    parts = plan.map_parts(observe, kernel, tuner, old, new, info)
    if (ran := getattr(info, "ran", None)) is not None:
        parts = tuple(select(ran[i], part, tuner.parts[i]) for i, part in enumerate(parts))
    return tuner.replace(parts=parts)


def points(plan: Plan, kernel: Any, state: Any) -> Points:
    fits = rules.METRIC in plan
    vector, gradient = kernel.locate(state) if fits or rules.TRAJECTORY in plan else (None, None)
    return Points(vector, gradient if fits else None, plan.map_parts(points, kernel, state))


def pool(plan: Plan, kernel: Any, tuners: Tuner, history: Points, window: Ended) -> Retuned:
    """Turn all chains' tuners, and their points by (chain, row), into the next settings."""
    pooled = Pooled(kernel, window.is_initial, (getattr(kernel, "step_size", None),) * 3)
    for rule in plan.rules:
        pooled = rule.pool(pooled, Gathered(kernel, tuners, history), window)
    settled = functools.reduce(lambda pooled, rule: rule.settle(pooled), plan.rules, pooled)
    pool_part = functools.partial(pool, window=window)
    parts = plan.map_parts(pool_part, pooled.kernel, tuners, history, axes=(0, 1, 2))

    def whole(own: Pooled, pairs: list[tuple[Any, Tuner]]) -> tuple[Any, Tuner]:
        kernels, tuners = (tuple(pair[i] for pair in pairs) for i in range(2))
        return _with_parts(own.kernel, kernels), own.tuner.replace(parts=tuners)

    change, noise = jnp.float32(pooled.change), jnp.float32(pooled.noise)
    rank = jnp.int32(0) if pooled.metric_rank is None else pooled.metric_rank
    for part in parts:
        change, noise = jnp.maximum(change, part.change.max()), jnp.fmax(noise, part.noise.max())
        rank = jnp.maximum(rank, part.metric_rank.max())
    going_on = whole(pooled, [part.going_on for part in parts])
    ending = whole(settled, [part.ending for part in parts])
    return Retuned(going_on, ending, change, noise, rank, pooled.stiffness)


def fit_metrics(plan: Plan, kernel: Any, particles: Points) -> Any:
    """The kernel with its unset metrics fitted to where some particles stand."""
    if rules.METRIC in plan:
        x, g = jax.tree.map(lambda rows: rows[None], (particles.vector, particles.gradient))
        fit = metric_fit.fit(kernel.metric, x, g, jnp.int32(x.shape[1]), metric_fit.REACH)
        kernel = kernel.replace(metric=fit.metric)
    return _with_parts(kernel, plan.map_parts(fit_metrics, kernel, particles))


def follow(plan: Plan, kernel: Any, first: Any, states: Any, infos: Any, counted: Array) -> Any:
    """The kernel after it has moved every particle once. It learns from the `counted` ones."""
    weights = counted / jnp.sum(counted, dtype=jnp.float32)
    tuned, moved = kernel, Moved(first, states, infos, weights)
    for rule in plan.rules:
        tuned = rule.follow(tuned, moved)
    ran = getattr(infos, "ran", None)
    masks = [counted if ran is None else counted & ran[:, i] for i in range(len(plan.parts))]
    tuned = _with_parts(tuned, plan.map_parts(follow, tuned, first, states, infos, masks))
    return select(jnp.any(counted), cast_like(tuned, kernel), kernel)


def _with_parts(kernel: Any, parts: tuple[Any, ...]) -> Any:
    return kernel.replace(parts=parts) if parts else kernel
