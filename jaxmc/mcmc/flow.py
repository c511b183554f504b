"""Hamiltonian flow under any skew-symmetric matrix."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import noise as random
from jaxmc.core.chart import Chart
from jaxmc.core.checks import check_positive
from jaxmc.core.kernel import SplitKernel
from jaxmc.core.products import matmul
from jaxmc.core.pytree import PyTree, select, static
from jaxmc.mcmc.bases.continuous import ContinuousKernel, Point
from jaxmc.mcmc.mechanics.adjust import DynamicsInfo, adjust, check_flag
from jaxmc.mcmc.mechanics.fields import Field, as_field, first_direction, matrix_at, with_divergence

_NUM_ITERATIONS = 24


class FlowState(Point):
    """A `Point`, and the sign that J has for now."""

    direction: Array


class FlowInfo(DynamicsInfo):
    """A `DynamicsInfo`, and whether the step was refused because its equation was not solved."""

    capped: Array


class HamiltonianFlow(ContinuousKernel, SplitKernel):
    """Follow dx/dt = −J∇H + div J, with H = −log π, for one step of the implicit midpoint rule.

    The flow keeps the target (Ma, Chen and Fox 2015) but has no noise, and under a constant J it
    never leaves its contour. So put it in a `Sequence` with a kernel that does. Adjusted, a step
    is accepted with probability min(1, π(y)·|det ∂y/∂x| / π(x)), and J changes sign if it is not.

    Args:
        skew: J, or a function of the position that returns it, on the flat, unconstrained
            coordinates.
        step_size: The time h. The step is solved by iteration, which needs h times the size of
            J∇²H to be below about 1. A step that is not solved is refused, and reported as capped.
        adjusted: Whether the accept step makes the kernel exact. If not, it is differentiable
            and its bias is O(h²).

    Examples:
        >>> kernel = jaxmc.mcmc.HamiltonianFlow([[0, 1], [-1, 0]], 0.5, adjusted=False)
        >>> normal, key = lambda x: -0.5 * jnp.sum(x**2), jax.random.key(0)
        >>> step = jax.jit(lambda x: kernel.step(key, normal, kernel.init(key, normal, x)))
        >>> [round(float(x), 3) for x in step(jnp.array([17.0, 0.0]))[0].position]
        [15.0, 8.0]
    """

    skew: Any
    step_size: Any
    _: dataclasses.KW_ONLY
    adjusted: bool = static(default=True)
    uses_gradient = True

    def __post_init__(self) -> None:
        if self.skew is None or self.step_size is None:
            raise TypeError("HamiltonianFlow tunes nothing. Give both skew and step_size.")
        check_positive("step_size", self.step_size)
        check_flag("adjusted", self.adjusted)
        self._set(skew=as_field("skew", self.skew, -1))

    def init(self, key: Array, target: Any, position: PyTree) -> FlowState:
        point = super().init(key, target, position)
        direction = first_direction(key, self.adjusted, point.vector.dtype)
        return FlowState(**vars(point), direction=direction)

    def refresh(self, key: Array, target: Any, state: FlowState, position: PyTree) -> FlowState:
        return state.replace(**vars(super().init(key, target, position)))

    def draw_noise(self, key: Array, state: FlowState) -> Array:
        return random.uniform(key, (), state.vector.dtype)

    def apply_noise(self, noise: Array, target: Any, state: Any) -> tuple[FlowState, FlowInfo]:
        chart, x = Chart(target, state.position), state.vector
        time = state.direction * self.get_step_size(x)

        @jax.jit
        def velocity(x: Array) -> Array:
            skew, divergence = with_divergence(
                lambda x: matrix_at("skew", self.skew, -1, chart, x), x
            )
            return matmul(skew, chart.value_and_gradient(x)[1]) + divergence

        jump, error = _midpoint(velocity, x, time)
        if (
            self.adjusted
        ):  # the move is its own reverse only if the iteration also finds the way back
            error += jnp.abs(jump + _midpoint(velocity, x + jump, -time)[0])
        eps = jnp.finfo(x.dtype).eps
        solved = jnp.max(error) <= eps**0.5 * jnp.max(jnp.abs(jump)) + 16 * eps * jnp.max(
            jnp.abs(x)
        )

        log_jacobian = 0.0  # under a constant J the rule keeps volumes
        if callable(self.skew):
            half = time / 2 * jax.jacfwd(velocity)(x + jump / 2)
            eye = jnp.eye(x.size, dtype=x.dtype)
            sizes = jnp.linalg.slogdet(jnp.stack([eye + half, eye - half]))[1]
            log_jacobian = sizes[0] - sizes[1]

        current = state.replace(direction=-state.direction) if self.adjusted else state
        proposal = state.replace(**vars(self.evaluate(chart, x + jump)))
        correction = jnp.where(solved, log_jacobian, -jnp.inf)
        state, info = adjust(
            self.adjusted, noise, current, select(solved, proposal, current), correction
        )
        info = FlowInfo(**vars(info.replace(accepted=info.accepted & solved)), capped=~solved)
        return self.guard(state, target), info

    @property
    def differentiable(self) -> bool:
        return not self.adjusted


def _midpoint(velocity: Field, x: Array, time: Array) -> tuple[Array, Array]:
    """The solution of δ = time·velocity(x + δ/2), and the size of its last correction."""

    def improve(_: Array, jumps: tuple[Array, Array]) -> tuple[Array, Array]:
        return time * velocity(x + jumps[0] / 2), jumps[0]

    jump, previous = lax.fori_loop(0, _NUM_ITERATIONS, improve, (jnp.zeros_like(x),) * 2)
    return jump, jnp.abs(jump - previous)
