"""Stochastic Newton: Langevin dynamics preconditioned by the inverse Hessian at each point."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc.core.chart import Chart
from jaxmc.core.kernel import UNADJUSTED_ACCEPTANCE, Tuning
from jaxmc.core.products import matmul
from jaxmc.core.pytree import PyTree, static
from jaxmc.exact.distribution import as_function
from jaxmc.mcmc.bases.continuous import Point
from jaxmc.mcmc.diffusion import DiffusionState, EulerKernel, Geometry
from jaxmc.mcmc.mechanics.adjust import DynamicsInfo, check_flag
from jaxmc.mcmc.mechanics.fields import matrix_at, with_divergence

_FLOOR = 0.5  # in whitened coordinates, where the typical curvature is 1
_LEAST_FLOOR = 1e-15


class NewtonState(DiffusionState):
    """A `DiffusionState`, and a mark of the metric under which its geometry was found."""

    stamp: Array


class StochasticNewton(EulerKernel):
    """Step to y = x + h·S∇log π + √(2h)·S^½ξ, with S(x) = H⁻¹ for H = −∇²log π(x).

    This is the method of Martin, Wilcox, Burstedde and Ghattas (2012). It moves on every normal
    target as it does on the standard one. A step costs a Hessian and O(d³).

    H is repaired to (H² + ν²I)^½, which is smooth and positive definite. The floor ν is ½ in the
    coordinates that the metric whitens, so a proposal is never much wider than the target. With
    no metric and no warm-up there is no scale to go by, and ν is also kept below the change of H
    over a unit step: it then vanishes on a normal target.

    Args:
        step_size: h. Unset, it is tuned to an acceptance rate of 0.574; or, unadjusted, until that
            rate would be 0.97.
        adjusted: Whether the accept step makes the kernel exact. If not, the drift gains div S,
            which costs d more Hessians; the kernel is differentiable, and its bias is O(h).
        curvature: A function of the position to use for H, such as the Gauss-Newton matrix, on
            the flat, unconstrained coordinates. It may return a diagonal as a vector.
        metric: A guess at the target's covariance, which sets the floor. Unset, it is tuned.

    Examples:
        >>> kernel, key = jaxmc.mcmc.StochasticNewton(0.5), jax.random.key(0)
        >>> state = jax.jit(lambda x: kernel.init(key, lambda x: -1e-6 * (x - 5) ** 2, x))(2.0)
        >>> round(float(state.geometry.drift[0]), 3)  # Newton's step, to the mode
        3.0
    """

    step_size: Any = None
    adjusted: bool = static(default=True)
    _: dataclasses.KW_ONLY
    curvature: Any = None
    metric: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("adjusted", self.adjusted)
        if self.curvature is not None:
            self._set(curvature=as_function("curvature", self.curvature))

    def init(self, key: Array, target: Any, position: PyTree) -> NewtonState:
        state = super().init(key, target, position)
        return NewtonState(**vars(state), stamp=self._stamp(state))

    def apply_noise(self, noise: Any, target: Any, state: Any) -> tuple[Any, DynamicsInfo]:
        if self.metric is not None:
            # Warm-up changes the metric under a running chain, which its old S could hold fast.
            geometry = lax.cond(
                jnp.any(state.stamp != self._stamp(state)),
                lambda: self.geometry(Chart(target, state.position), state),
                lambda: state.geometry,
            )
            state = state.replace(geometry=geometry, stamp=self._stamp(state))
        return super().apply_noise(noise, target, state)

    def _stamp(self, point: Point) -> Array:
        return self.get_metric().color(jnp.ones_like(point.vector))

    def geometry(self, chart: Chart, point: Point) -> Geometry:
        if self.adjusted:
            # The accept step does the work of div S, whose spikes where H changes sign would
            # otherwise have every proposal from there rejected.
            mobility, divergence = self._mobility(chart, point.vector), jnp.zeros_like(point.vector)
        else:
            mobility, divergence = with_divergence(lambda x: self._mobility(chart, x), point.vector)
        drift = matmul(mobility, point.gradient) + divergence
        return Geometry(jnp.linalg.cholesky(mobility), drift, jnp.zeros_like(drift))

    def _mobility(self, chart: Chart, vector: Array) -> Array:
        metric = self.get_metric()
        if self.metric is None:
            shifts = jnp.array([[0], [1], [-1]], vector.dtype) * vector.size**-0.5
            hessians = jax.vmap(lambda x: self._hessian(chart, x))(vector + shifts)
            hessian, changes = hessians[0], hessians[1:] - hessians[0]
            change = jnp.sum(jnp.where(jnp.abs(changes) < 1e3, changes, 1e3) ** 2)
            floor = jnp.sqrt(_FLOOR**2 * change / (change + _FLOOR**2) + _LEAST_FLOOR**2)
        else:
            hessian = _sandwich(metric.whiten_gradient, self._hessian(chart, vector))
            floor = jnp.asarray(_FLOOR, vector.dtype)
        root = jnp.linalg.cholesky(repair(hessian, floor))
        eye = jnp.eye(vector.size, dtype=vector.dtype)
        rows = jax.vmap(metric.color)(solve_triangular(root, eye, lower=True))
        return matmul(rows.T, rows)

    def _hessian(self, chart: Chart, vector: Array) -> Array:
        if self.curvature is not None:
            return matrix_at("curvature", self.curvature, 1, chart, vector)
        hessian = -jax.jacfwd(lambda x: chart.value_and_gradient(x)[1])(vector)
        return (hessian + hessian.T) / 2

    def tuning(self) -> Tuning:
        goal = 0.574 if self.adjusted else UNADJUSTED_ACCEPTANCE
        return Tuning(
            acceptance=goal,
            step_power=1 / 3,
            metric=True,
            scale_free=True,
            pace=(2.5 if self.adjusted else 10.0, 1 / 3),
        )

    @property
    def _takes_divergence(self) -> bool:
        return not self.adjusted

    @property
    def differentiable(self) -> bool:
        return not self.adjusted


@jax.custom_jvp
def repair(hessian: Array, floor: Array) -> Array:
    """G = (H² + ν²I)^½, whose derivatives of every order are finite at repeated eigenvalues."""
    sizes, axes = _spectrum(hessian, floor)
    return matmul(axes * sizes, axes.T)


@repair.defjvp
def _repair_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Differentiating eigenvectors would divide by differences of eigenvalues. Differentiating
    # G² gives G·dG + dG·G = d(H² + ν²I) instead, whose solution divides by sums.
    (hessian, floor), (d_hessian, d_floor) = primals, tangents
    root = repair(hessian, floor)
    sizes, axes = _spectrum(*lax.stop_gradient(primals))

    def solve(_: Any, right: Array) -> Array:
        rotated = matmul(axes.T, matmul(right, axes)) / (sizes[:, None] + sizes)
        return matmul(axes, matmul(rotated, axes.T))

    d_square = matmul(hessian, d_hessian) + matmul(d_hessian, hessian)
    d_square += 2 * floor * d_floor * jnp.eye(len(root), dtype=root.dtype)
    return root, lax.custom_linear_solve(
        lambda x: matmul(root, x) + matmul(x, root), d_square, solve, symmetric=True
    )


def _spectrum(hessian: Array, floor: Array) -> tuple[Array, Array]:
    eigenvalues, axes = jnp.linalg.eigh(hessian)
    return jnp.hypot(eigenvalues, floor), axes


def _sandwich(apply: Any, matrix: Array) -> Array:
    """AMAᵀ for a symmetric M, given the product with A."""
    return jax.vmap(apply)(jax.vmap(apply)(matrix).T)
