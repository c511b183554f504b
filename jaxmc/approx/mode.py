"""The Laplace approximation: the normal law that has the target's curvature at a mode."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc._lbfgs import Frame
from jaxmc.approx.fit import Fit, Judged, announce, judge
from jaxmc.approx.normal import Mixture, Normal
from jaxmc.approx.problem import Problem
from jaxmc.approx.summit import curvature, find_summit, frame_of
from jaxmc.core.checks import check_memory
from jaxmc.core.devices import at_full_precision, entry_point
from jaxmc.core.products import matmul
from jaxmc.core.pytree import PyTree
from jaxmc.core.untraceable import explained
from jaxmc.mcmc.mechanics.metrics import DenseMetric

_NO_MODE = (
    "The search ended where the gradient is not zero. The top may be at an undeclared bound, at a "
    "kink, or at infinity, as in the neck of a funnel. Declare constraints, or use variational."
)
_RIDGE = (
    "In some direction the curvature at the mode says nothing of the target's width, as on a ridge "
    "or a flat top. The fit takes that width from how the density falls, and may miss much of the "
    "target. Check that every parameter is identified and has a proper prior."
)
_SADDLE = (
    "The search stood on a saddle, and went on to the mode on one side. There is probably another "
    "on the other side, which the fit and its log_evidence leave out. Try pathfinder."
)


@entry_point
@explained()
def laplace(key: Array, target: Any, position: PyTree, *, num_draws: int = 4000) -> Fit:
    """Fit N(x̂, (−∇²log π(x̂))⁻¹) at a mode x̂ of the unconstrained density, Jacobian included.

    A saddle is left for a mode. Along a ridge, the width is that over which the density falls.
    Either gets a warning. The fit and its `log_evidence` have derivatives of every order in the
    target's parameters, by the implicit function theorem.

    Args:
        key: A random key, for the draws that judge the fit.
        target: A log density, or a `Target`, with two derivatives.
        position: Where the search starts: any pytree.
        num_draws: The size of the importance sample.

    Returns:
        A fit, as `jaxmc.approx` describes.

    Examples:
        >>> fit = jaxmc.approx.laplace(jax.random.key(0), lambda x: -(x - 3) ** 2 / 2, 0.0)
        >>> round(float(fit.location), 3), round(float(fit.log_evidence.value), 3)  # log √(2π)
        (3.0, 0.919)
    """
    problem = Problem.of(key, target, position, num_draws)
    dim = problem.chart.dim
    size = 12 * dim**2 * problem.chart.dtype.itemsize
    check_memory(f"A Hessian in {dim:,} dimensions", size, "Use variational with a low rank.")
    return announce(problem, _laplace(problem), smooth=True)


@jax.jit
def _laplace(problem: Problem) -> Judged:
    frozen = problem.frozen()
    summit = find_summit(frozen.chart, frozen.vector, problem.batch_size)
    frame = frame_of(problem.chart, summit.centre, summit.factor)
    centre, factor = _follow(problem.batch_size, frame, summit.flat)

    # The Cholesky factor, which unlike the search's is a smooth function of the target.
    factor = jnp.linalg.qr(factor.T, mode="r").T
    factor *= jnp.sign(jnp.diag(factor))
    inverse = solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    metric = DenseMetric.from_factor(factor, inverse)
    normal = Normal(centre, metric, jnp.sum(jnp.log(jnp.diag(factor))))
    doubts = {_NO_MODE: ~summit.converged, _RIDGE: summit.flat.any(), _SADDLE: summit.met_saddle}
    started = jnp.isfinite(summit.logdensity + summit.remaining)
    return judge(problem, Mixture.of(normal), started, doubts)


@at_full_precision
def _refitted(batch_size: int, frame: Frame, flat: Array) -> tuple[Array, Array]:
    """The mode and the factor, as functions of a target near the one that the frame whitens."""
    zero, eye = jnp.zeros_like(frame.centre), jnp.eye(len(flat), dtype=frame.centre.dtype)
    mode = lax.custom_root(
        lambda z: jnp.where(flat, -z, frame.value_and_gradient(z)[1]),
        zero,
        lambda _, guess: guess,
        lambda linear, y: jnp.linalg.solve(jax.jacfwd(linear)(zero), y),
    )
    bends = jnp.where(flat | flat[:, None], eye, curvature(frame, mode, batch_size))
    # Its value is the identity but for rounding, which must not part this from `_follow`.
    root = jnp.linalg.cholesky(eye + (bends - lax.stop_gradient(bends)))
    return frame.place(mode), matmul(frame.metric.factor, solve_triangular(root, eye, lower=True).T)


def _follow(batch_size: int, frame: Frame, flat: Array) -> tuple[Array, Array]:
    """The frame's centre and factor, with the derivatives of `_refitted` but none of its cost."""

    @jax.custom_jvp
    def follow(frame: Frame, flat: Array) -> tuple[Array, Array]:
        return frame.centre, frame.metric.factor

    @follow.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        return jax.jvp(lambda x: _refitted(batch_size, x, primals[1]), primals[:1], tangents[:1])

    return follow(frame, flat)
