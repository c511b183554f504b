"""Langevin dynamics with a matrix that depends on the position, reversible or not."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc.core.chart import Chart
from jaxmc.core.checks import check_memory, check_positive
from jaxmc.core.kernel import UNADJUSTED_ACCEPTANCE, Tuning
from jaxmc.core.products import matmul
from jaxmc.core.pytree import PyTree, Struct, static
from jaxmc.mcmc.bases.any_space import require
from jaxmc.mcmc.bases.continuous import NormalNoiseKernel, Point
from jaxmc.mcmc.mechanics.accept import all_finite
from jaxmc.mcmc.mechanics.adjust import DynamicsInfo, adjust, check_flag
from jaxmc.mcmc.mechanics.fields import as_field, first_direction, matrix_at, with_divergence


class Geometry(Struct):
    """The dynamics at a point.

    Attributes:
        factor: The Cholesky factor C of S.
        drift: S∇log π + div S.
        circulation: J∇log π + div J.
    """

    factor: Array
    drift: Array
    circulation: Array


class DiffusionState(Point):
    """A `Point`, the dynamics there, and the sign that J has for now."""

    geometry: Geometry
    direction: Array


class EulerKernel(NormalNoiseKernel):
    """Base of the kernels that take an Euler-Maruyama step. A subclass gives the `geometry`."""

    uses_gradient = True

    def geometry(self, chart: Chart, point: Point) -> Geometry:
        raise NotImplementedError

    def init(self, key: Array, target: Any, position: PyTree) -> DiffusionState:
        point = super().init(key, target, position)
        dim, dtype = point.vector.size, point.vector.dtype
        size = dtype.itemsize * dim**2 * (8 + dim * self._takes_divergence)
        check_memory(f"The matrices for {dim:,} coordinates", size, "Use MALA or NUTS.")
        geometry = self.geometry(Chart(target, point.position), point)
        logdensity = require(
            all_finite(geometry) | ~all_finite(point),
            point.logdensity,
            "At the start, S is not positive definite, or S, J or a derivative is not finite.",
        )
        direction = first_direction(key, not self.differentiable, dtype)
        fields = vars(point.replace(logdensity=logdensity))
        return DiffusionState(**fields, geometry=geometry, direction=direction)

    def refresh(self, key: Array, target: Any, state: Any, position: PyTree) -> DiffusionState:
        point = super().init(key, target, position)
        return state.replace(**vars(point), geometry=self.geometry(Chart(target, position), point))

    def apply_noise(self, noise: Any, target: Any, state: Any) -> tuple[Any, DynamicsInfo]:
        normal, uniform = noise
        chart, h = Chart(target, state.position), self.get_step_size(normal)
        here, sign = state.geometry, state.direction
        shake = jnp.sqrt(2 * h) * matmul(here.factor, normal)
        jump = h * (here.drift + sign * here.circulation) + shake
        point = self.evaluate(chart, state.vector + jump)
        there = self.geometry(chart, point)

        def energy(gap: Array) -> Array:
            return jnp.sum(solve_triangular(there.factor, gap, lower=True) ** 2) / (4 * h)

        adjusted = not self.differentiable
        # The way back is by the dynamics reversed in time, which have −J in place of J.
        correction = -energy(jump + h * (there.drift - sign * there.circulation))
        if adjusted:
            stretch = jnp.sum(jnp.log(jnp.diagonal(there.factor) / jnp.diagonal(here.factor)))
            correction += jnp.sum(normal**2) / 2 - stretch
        else:
            # Here the ratio only measures the bias. A varying S adds a term of order √h to it that
            # averages out, and would have the step tuned far too small, so that term is left out.
            divergence = here.drift - matmul(here.factor, matmul(state.gradient, here.factor))
            correction += energy(shake + 2 * h * divergence)

        current = state.replace(direction=-sign) if adjusted else state
        proposal = state.replace(**vars(point), geometry=there)
        state, info = adjust(adjusted, uniform, current, proposal, correction)
        return self.guard(state, target), info

    @property
    def _takes_divergence(self) -> bool:
        return True


class Diffusion(EulerKernel):
    """Step to y = x + h[(S + J)∇log π + div(S + J)] + √(2h)·S^½ξ, with S and J taken at x.

    As h → 0 this keeps the target for any positive definite S and skew-symmetric J (Ma, Chen and
    Fox 2015). Autodiff gives the divergence, (div M)ᵢ = Σⱼ ∂Mᵢⱼ/∂xⱼ. Adjusted, the kernel stays
    irreversible: it keeps the sign of J until a rejection.

    Both matrices act on the flat, unconstrained coordinates, and a step costs O(d³).

    Args:
        mobility: S, or a function of the position that returns it. A number or a vector stands
            for a diagonal. The default is the identity.
        skew: J, or a function of the position that returns it. The default is zero.
        step_size: h. Unset, it is tuned to an acceptance rate of 0.574, or 0.8 if there is a J;
            or, unadjusted, until that rate would be 0.97.
        adjusted: Whether the accept step makes the kernel exact. If not, it is differentiable
            and its bias is O(h).

    Examples:
        >>> kernel = jaxmc.mcmc.Diffusion(lambda x: 1 + x**2, step_size=0.1)
        >>> state = jax.jit(lambda x: kernel.init(jax.random.key(0), lambda x: -x, x))(3.0)
        >>> state.geometry.drift  # −(1 + x²) + 2x
        Array([-4.], dtype=float32)
    """

    mobility: Any = None
    skew: Any = None
    _: dataclasses.KW_ONLY
    step_size: Any = None
    adjusted: bool = static(default=True)

    def __post_init__(self) -> None:
        check_positive("step_size", self.step_size)
        check_flag("adjusted", self.adjusted)
        self._set(mobility=as_field("mobility", 1.0 if self.mobility is None else self.mobility, 1))
        self._set(skew=as_field("skew", self.skew, -1))

    def geometry(self, chart: Chart, point: Point) -> Geometry:
        def drift(name: str, sign: int) -> tuple[Array, Array]:
            matrix, divergence = with_divergence(
                lambda x: matrix_at(name, getattr(self, name), sign, chart, x), point.vector
            )
            return matrix, matmul(matrix, point.gradient) + divergence

        mobility, descent = drift("mobility", 1)
        circulation = jnp.zeros_like(descent) if self.skew is None else drift("skew", -1)[1]
        return Geometry(jnp.linalg.cholesky(mobility), descent, circulation)

    def tuning(self) -> Tuning:
        goal = 0.574 if self.skew is None else 0.8
        goal = goal if self.adjusted else UNADJUSTED_ACCEPTANCE
        return Tuning(acceptance=goal, step_power=1 / 3, pace=(5.0, 1 / 3))

    @property
    def differentiable(self) -> bool:
        return not self.adjusted
