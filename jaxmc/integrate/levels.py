"""A control variate whose mean is itself estimated, at the best split of effort."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._compiler import noise
from jaxmc.core.checks import as_count, as_key, check_callable, check_positive
from jaxmc.core.closures import as_pytree_function
from jaxmc.core.devices import entry_point
from jaxmc.core.estimate import Estimate
from jaxmc.core.products import matmul
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.integrate.averaging.average import Average, effective_size, safe_sqrt, summarise
from jaxmc.integrate.averaging.blocks import Plan
from jaxmc.integrate.averaging.controls import Controlled, ControlVariates
from jaxmc.integrate.averaging.rounds import prepare, run
from jaxmc.integrate.averaging.stream import collect
from jaxmc.integrate.averaging.tally import Job, Layout
from jaxmc.integrate.simulation import Simulation

_MIN_DRAWS = 16


class TwoLevelEstimate(Estimate):
    """What `two_level` returns. `ess / budget` is the gain over plain sampling at the same cost.

    Attributes:
        num_paired: The number of draws of the simulation with its control, the pilot's left out.
        num_cheap: The number of draws of the control alone.
        coefficient: The control's coefficient, with the axes (control, entry of `value`).
    """

    num_paired: Any = None
    num_cheap: Any = None
    coefficient: Any = None


@entry_point
def two_level(
    key: Array,
    simulate: Callable[[Array], PyTree],
    control: Callable[[Array], PyTree],
    budget: int,
    *,
    control_cost: float,
) -> TwoLevelEstimate:
    """The mean of a costly simulation X, with help from a cheap one Y whose mean is not known.

    The estimate is mean(X − c·Y) over n paired draws plus mean(c·Y) over m further draws of Y.
    A pilot on a twentieth of the budget fits c, and the two variances V₁ and V₂. At costs 1 + w and
    w a draw, the best split has m/n = √(V₂(1 + w)/(V₁w)). The pilot is not reused, so there is no
    bias. With squared correlation ρ², the gain is 1/(√((1 − ρ²)(1 + w)) + √(ρ²w))², less the pilot.

    Args:
        key: A random key.
        simulate: Maps a key to X, a pytree.
        control: Maps the same key to Y, a pytree of one or many controls.
        budget: The total cost, counted in draws of `simulate`.
        control_cost: w, the cost of a draw of `control` in the same unit.

    Returns:
        A `TwoLevelEstimate`.

    Examples:
        >>> result = jaxmc.integrate.two_level(
        ...     jax.random.key(0), lambda key: jnp.exp(jax.random.uniform(key)),
        ...     jax.random.uniform, 10_000, control_cost=0.01)
        >>> round(float(result.value), 1), bool(result.ess > 100_000)
        (1.7, True)
    """
    check_callable("simulate", simulate)
    check_callable("control", control)
    check_positive("control_cost", control_cost)
    key, cost = as_key(key), float(control_cost)
    budget = as_count("budget", budget, minimum=math.ceil(8 * _MIN_DRAWS * (1 + cost)))
    if budget / min(cost, 1) >= 2**31:
        raise ValueError("budget/control_cost must be below 2**31. Lower the budget.")
    simulate, control = as_pytree_function(simulate), as_pytree_function(control)

    def job_for(stage: int, function: Any, size: int, fitted: Any = None) -> Job:
        source = Simulation(_stage_words(key, stage), Controlled(function, fitted))
        options = {"control": fitted, "covariance": False, "block_size": None}
        return prepare("simulate", source, 1, size, **options)  # type: ignore[arg-type]

    num_pilot = max(2 * _MIN_DRAWS, int(budget / 20 / (1 + cost)))
    pilot = job_for(0, simulate, num_pilot, ControlVariates(control, 0.0))
    num_blocks = int(pilot.plan.num_blocks)
    left = budget - num_pilot * (1 + cost)
    tallies = collect(pilot, 0, num_blocks, num_blocks, None)
    coefficient, variance, counts = _plan_effort(pilot, tallies, left, cost)

    def level(stage: int, function: Any, most: float) -> Average:
        job = job_for(stage, function, max(2, int(most / 32)))  # small blocks waste little
        size = job.plan.block_size
        job = job.replace(plan=_single_group(counts[stage - 1], size))
        return run(job, bound=int(most) // size + 1)

    predict = _Prediction(control, coefficient, pilot.values, pilot.controls)  # type: ignore[arg-type]
    residual = level(1, _Residual(simulate, predict), left / (1 + cost))
    return _add_levels(residual, level(2, predict, left / cost), variance, coefficient)


class _Prediction(Struct):
    control: Callable[[Array], PyTree]
    coefficient: Array
    values: Layout
    controls: Layout

    def __call__(self, key: Array) -> PyTree:
        row = self.controls.rows(jax.tree.map(lambda x: jnp.asarray(x)[None], self.control(key)))[0]
        return self.values.unravel(matmul(row, self.coefficient))


class _Residual(Struct):
    simulate: Callable[[Array], PyTree]
    predict: _Prediction

    def __call__(self, key: Array) -> PyTree:
        return jax.tree.map(jnp.subtract, self.simulate(jax.random.clone(key)), self.predict(key))


_single_group = jax.jit(lambda n, size: Plan.unequal(n[None], size), static_argnums=1)
_stage_words = jax.jit(lambda key, stage: noise.key_words(noise.fold_in(key, stage)))


@jax.jit
def _plan_effort(pilot: Job, tallies: Any, left: Array, cost: Array) -> tuple[Any, PyTree, Any]:
    """The coefficient, the variance of X, and the two numbers of draws."""
    pilot, tallies = jax.lax.stop_gradient((pilot, tallies))
    size = pilot.values.size
    centred = pilot.replace(control=pilot.control.replace(mean=tallies.terms.mean[0, size:]))
    average, _, unexplained = summarise(centred, tallies)
    variance = tallies.terms.variance[0, :size]
    explained = jnp.maximum(variance.sum() - unexplained.sum(), 0)
    efforts = jnp.sqrt(jnp.stack([unexplained.sum() * (1 + cost), explained * cost]))
    # Either variance may be far too low in a pilot, so neither level is starved.
    share = jnp.clip(jnp.nan_to_num(efforts[0] / efforts.sum(), nan=0.5), 0.01, 0.99)
    paired = jnp.maximum(jnp.floor(share * left / (1 + cost)), _MIN_DRAWS)
    cheap = jnp.maximum(jnp.floor((left - paired * (1 + cost)) / cost), 2)
    counts = paired.astype(jnp.int32), cheap.astype(jnp.int32)
    return average.coefficient, pilot.values.unravel(variance), counts


@jax.jit
def _add_levels(a: Average, b: Average, variance: PyTree, coefficient: Array) -> TwoLevelEstimate:
    error = jax.tree.map(lambda x, y: x**2 + y**2, a.stderr, b.stderr)
    return TwoLevelEstimate(
        value=jax.tree.map(jnp.add, a.value, b.value),
        stderr=jax.tree.map(safe_sqrt, error),
        ess=jax.tree.map(lambda v, e: effective_size(v, e, a.n), variance, error),
        status=jnp.where(a.status == 0, b.status, a.status),
        num_paired=a.n,
        num_cheap=b.n,
        coefficient=coefficient,
    )
