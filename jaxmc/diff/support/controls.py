"""The controls of `Transport` at each draw, for a whole Jacobian with its errors.

Cov(f, s) is symmetric in its two functions. So we fit a field to each of a few parameters' scores,
and move f along it; or else one to each entry of f, and move the scores of any number.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxmc._compiler import is_tracing
from jaxmc.core.checks import check_memory
from jaxmc.core.pooled import evaluate
from jaxmc.core.untraceable import suppress_missing_derivative
from jaxmc.diff.support import fields
from jaxmc.diff.support.arguments import flat_gradient
from jaxmc.diff.support.draws import pooled_draws
from jaxmc.diff.support.frames import Frame, geometry_of
from jaxmc.diff.support.jacobians import count_entries
from jaxmc.run import Result

_FEW_PARAMETERS = 8
_MOST_SCORES = 2**26  # draws times parameters. It is fixed, so that all machines give one answer.
_BYTES_PER_SCORE = 48  # at the peak, and half as much again as the covariance takes


def score_controls(f: Any, result: Result, params: Any) -> Callable[[Any], Any] | None:
    """A function from an entry of f to its controls by (draw, parameter), if there are any."""
    if (geometry := geometry_of(result)) is None:
        return None
    f, target, params, geometry, draws = lax.stop_gradient(
        (f, result.target, params, geometry, pooled_draws(result))
    )
    size = count_entries(params)
    if (count := size * len(jax.tree.leaves(draws)[0])) > _MOST_SCORES:
        return None
    check_memory("Transport's controls", _BYTES_PER_SCORE * count, "Use diff.Covariance().")
    frame, points = Frame.of(target, geometry, draws)
    outputs, scores = frame.pull_back(f), Partial(_score, frame, params)
    few = size <= _FEW_PARAMETERS
    h, k = (scores, outputs) if few else (outputs, scores)
    with suppress_missing_derivative():
        forces, allowed = evaluate(Partial(_force, frame), points), frame.allows(k, points)
        control = functools.partial(_control, points, forces, h, k, allowed)
        if not few:
            jax.eval_shape(control, np.int32(0))  # so that it fails here, if at all
            return control
        entries = np.arange(size, dtype=np.int32)
        stack = lax.map(control, entries) if is_tracing() else np.stack([*map(control, entries)])
        return lambda entry: stack[:, :, entry].T
    return None


def _control(points: Array, forces: Array, h: Any, k: Any, allowed: Array, entry: Any) -> Array:
    """For the covariances of one entry of h with every entry of k."""
    column, slopes = evaluate(Partial(_with_slope, h, entry), points)
    values, controls = fields.controls(fields.fit(points, forces, slopes, column), points, k)
    return fields.weighted(fields.weights(column, values, controls, allowed), controls)


def _with_slope(h: Callable[[Array], Array], entry: Array, point: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda w: h(w)[entry])(point)


def _force(frame: Frame, point: Array) -> Array:
    return jax.grad(frame.logdensity)(point)


def _score(frame: Frame, params: Any, point: Array) -> Array:
    return flat_gradient(lambda own: frame.on(own).logdensity(point), frame.chart.target, params)
