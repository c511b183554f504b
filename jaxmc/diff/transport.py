"""Derivatives that move the draws as the parameters would, and reweight only for what is left."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._compiler import is_tracing
from jaxmc.core.closures import closure_converted
from jaxmc.core.devices import at_full_precision
from jaxmc.core.estimate import Estimate
from jaxmc.core.pooled import example, in_blocks
from jaxmc.core.pytree import PyTree
from jaxmc.core.target import Target, with_closure_converted
from jaxmc.core.untraceable import suppress_missing_derivative
from jaxmc.diagnostics.jumps import is_moving
from jaxmc.diff.covariance import average
from jaxmc.diff.influence import influence
from jaxmc.diff.support import fields
from jaxmc.diff.support.draws import pooled_draws, sample_frozen
from jaxmc.diff.support.estimator import Estimator, Request
from jaxmc.diff.support.frames import Frame, geometry_of
from jaxmc.diff.support.jacobians import count_entries
from jaxmc.run import sample


class Transport(Estimator):
    """∇E f = E[∂f + u·∇ₓf] + Cov(f, s + div u + u·∇ₓlog π), the default estimator.

    That holds for any smooth field u, where s = ∂log π is the score. We fit an affine u that
    cancels s, in the coordinates that warm-up learned. If it does so exactly, this is the
    reparameterisation gradient, whose variance does not grow with the dimension. Each half of the
    draws uses the field of the other, and as much of it as lowers the error.

    It is `Covariance` where no field is valid: for a discrete state, a density with a wall or a
    jump, or an f that jumps. So are the value, and derivatives of higher order.

    Args:
        check: As for `Covariance`.

    Examples:
        >>> def variance(s, key=jax.random.key(0)):
        ...     target = jaxmc.Target(lambda x, s: -0.5 * jnp.sum((x / s) ** 2), s)
        ...     return jaxmc.expectation(key, lambda x: x[0] ** 2, target, jnp.zeros(200))
        >>> bool(abs(jax.grad(variance)(1.0) - 2) < 0.3)
        True
    """

    def expectation(self, f: Any, target: Target, request: Request) -> PyTree:
        key, position, kernel, options = request
        result = sample_frozen(key, target, position, kernel, **options)
        mean = average(f, target, result, self.check)
        if not is_tracing() or (geometry := geometry_of(result)) is None:
            return mean
        draws = pooled_draws(result)
        evidence = lax.stop_gradient((closure_converted(f, example(draws)), geometry, draws))
        return _transported(mean, with_closure_converted(target, example(draws)), evidence)

    def derivative(self, f: Any, target: Target, request: Request) -> Estimate:
        key, position, kernel, options = request
        return influence(f, sample(key, target, position, kernel, **options), self.check, True)


@jax.custom_jvp
def _transported(mean: PyTree, target: Target, evidence: Any) -> PyTree:
    """The mean. Its first derivative in the target gains a control, whose expectation is 0."""
    return mean


@functools.partial(_transported.defjvp, symbolic_zeros=True)
@at_full_precision
def _transported_jvp(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    (mean, target, evidence), slope = primals, tangents[0]
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents[1])) if is_moving(t)}
    if not moving:
        return mean, slope
    with suppress_missing_derivative():
        flat = _control(lax.stop_gradient(target), moving, *evidence)
        like, unravel = ravel_pytree(lax.stop_gradient(mean))
        control = unravel(flat.astype(like.dtype))
        slope = jax.tree.map(lambda t, c: t + c if is_moving(t) else c, slope, control)
    return mean, slope


def _control(
    target: Target, tangents: dict[int, Array], f: Any, geometry: Any, draws: PyTree
) -> Any:
    """It is linear in the tangents of the target's leaves, so reverse mode costs one pass too.

    The parts are compiled apart, so that a new f compiles only those that call it.
    """
    frame, points = Frame.of(target, geometry, draws)
    outputs = frame.pull_back(f)

    # The weights must not depend on the tangents, so one random direction stands for them all.
    signs, is_scalar = np.random.default_rng(0), count_entries(tangents) == 1
    choices = [1] if is_scalar else [-1, 1]
    probe = {i: signs.choice(choices, t.shape).astype(t.dtype) for i, t in tangents.items()}
    forces, scores, slopes = _along(frame, points, probe)
    fitted = fields.fit(points, forces, slopes, scores)
    values, controls = fields.controls(fitted, points, outputs)
    weights = fields.weights(scores, values, controls, frame.allows(outputs, points))
    if is_scalar:
        return fields.weighted(weights, controls).mean(0) * ravel_pytree(tangents)[0]
    slopes = _slopes_along(frame, points, tangents, weights)
    fitted = fields.fit(points, forces, slopes, scores, fitted.rich)
    return fields.weighted(weights, fields.controls(fitted, points, outputs)[1]).mean(0)


@jax.jit
def _slopes_along(frame: Frame, points: Array, tangents: dict[int, Array], weights: Array) -> Array:
    # The mask keeps a NaN in an unused control from the derivative, in reverse mode too.
    tangents = {i: jnp.where(jnp.any(weights > 0), t, 0) for i, t in tangents.items()}
    return _along(frame, points, tangents)[2]


@jax.jit
def _along(frame: Frame, points: Array, tangents: dict[int, Any]) -> tuple[Array, ...]:
    """∇ₓlog π at each point, the score in this direction, and the score's own gradient."""
    leaves, structure = jax.tree.flatten(frame.chart.target)

    def levels_and_forces(moved: dict[int, Array]) -> tuple[Array, Array]:
        target = jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(leaves)])
        return in_blocks(jax.value_and_grad(frame.on(target).logdensity), points)

    here = {i: jnp.asarray(leaves[i], t.dtype) for i, t in tangents.items()}
    (_, forces), (scores, slopes) = jax.jvp(levels_and_forces, (here,), (tangents,))
    return forces, scores, slopes
