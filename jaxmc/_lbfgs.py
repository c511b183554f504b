"""L-BFGS, one gradient at a time, on a log density that may be blurred.

The highest point of a hierarchy is deep in a funnel's neck, where every effect equals its mean. The
mean of the log density at x + blur and x − blur cannot be raised that way, since the effects at
those points always differ. With a blur of one conditional deviation, it is the objective of
mean-field variational inference, whose top lies in the bulk.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core.chart import Chart
from jaxmc.core.pytree import Struct, cast_like, select, zeros_like

_MEMORY = 10
_SUFFICIENT_RISE = 1e-4  # Armijo's condition
_EXTEND, _BACKTRACK = 3, 0.25
_STALLED = 1e-9  # nats, that the next step promises


class Iterate(NamedTuple):
    vector: Array
    logdensity: Array
    gradient: Array

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.logdensity) & jnp.isfinite(self.vector + 0 * self.gradient).all()


class Frame(Struct):
    """A density seen in the coordinates z of centre + Lz. `chart` has `value_and_gradient`."""

    chart: Any
    centre: Array
    metric: Any

    def place(self, whitened: Array) -> Array:
        return self.centre + self.metric.color(whitened)

    def value_and_gradient(self, whitened: Array) -> tuple[Array, Array]:
        value, gradient = self.chart.value_and_gradient(self.place(whitened))
        return value, self.metric.whiten_gradient(gradient)


class LBFGS(NamedTuple):
    """The optimiser works on the vector over `units`."""

    point: Iterate
    units: Array
    blur: Any
    memory: Any
    direction: Array
    step: Array
    converged: Array

    @staticmethod
    def start(point: Iterate, units: Array, blur: Array | None) -> "LBFGS":
        """Its first trial is a step of zero, which evaluates the point."""
        dtype, zero = point.vector.dtype, jnp.zeros_like(point.vector)
        memory = _lbfgs(zero).init(zero)
        memory = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, memory)
        return LBFGS(point, units, blur, memory, zero, jnp.ones((), dtype), jnp.bool_(False))

    @staticmethod
    def at(chart: Any, vector: Array, units: Any = 1, blur: Array | None = None) -> "LBFGS":
        value = zeros_like(jax.eval_shape(chart.value_and_gradient, vector)[0])
        zero = jnp.zeros_like(vector)
        return LBFGS.start(Iterate(vector, value, zero), zero + units, blur)

    @property
    def cost(self) -> Array:
        """The gradients that a trial takes."""
        return 1 + jnp.any(self.blur != 0).astype(jnp.int32)

    @property
    def promise(self) -> Array:
        """The gain that the next trial would make if the slope held."""
        return self.step * jnp.sum(self.direction * self.point.gradient)

    def run(self, chart: Any, most: Any, tolerance: Any) -> tuple["LBFGS", Array]:
        """Go uphill until a trial promises less than `tolerance`. Also give the first value.

        `chart` may be anything that has `value_and_gradient`.
        """

        def unfinished(carry: Any) -> Array:
            count, search, _ = carry
            return (count < most) & ((search.memory.count == 0) | (search.promise > tolerance))

        def step(carry: Any) -> Any:
            count, search, first = carry
            search = search.trial(chart)
            return count + 1, search, jnp.where(count == 0, search.point.logdensity, first)

        return lax.while_loop(unfinished, step, (0, self, self.point.logdensity))[1:]

    def in_units(self, units: Array) -> "LBFGS":
        """The same search, whose next direction will take these for the scales."""
        ratio, memory = units / self.units, self.memory
        memory = memory._replace(
            params=memory.params / ratio,
            updates=memory.updates * ratio,
            diff_params_memory=memory.diff_params_memory / ratio,
            diff_updates_memory=memory.diff_updates_memory * ratio,
        )
        return self._replace(units=units, memory=memory)

    def with_blur(self, blur: Array, point: Iterate, direction: Array) -> "LBFGS":
        """Go on from a point that was seen through another blur, and keep the known curvature."""
        place, slope = point.vector / self.units, -point.gradient * self.units
        memory, step = self.memory._replace(params=place, updates=slope), jnp.ones_like(self.step)
        return self._replace(point=point, blur=blur, memory=memory, direction=direction, step=step)

    def trial(self, chart: Chart) -> "LBFGS":
        """Try one step."""
        return self.after(self._visit(chart, self.candidate))

    @property
    def candidate(self) -> Array:
        """Where the next trial is."""
        return self.point.vector + self.step * self.direction

    def after(self, there: Iterate) -> "LBFGS":
        """Take or refuse the candidate, given what was found there."""
        here, move, memory = self.point, self.step * self.direction, self.memory
        first = memory.count == 0
        promised = _SUFFICIENT_RISE * jnp.sum(move * here.gradient)
        good = first | ((there.logdensity - here.logdensity >= promised) & there.is_finite)
        # L-BFGS may learn only from a concave stretch. On a convex one, we try a longer step.
        shift = there.vector / self.units - memory.params
        concave = first | (jnp.sum(shift * (-there.gradient * self.units - memory.updates)) > 0)
        carry_on = self._replace(
            point=select(good, there, here), step=self.step * jnp.where(good, _EXTEND, _BACKTRACK)
        )
        return lax.cond(good & concave, lambda: self._aim(there), lambda: carry_on)

    def _aim(self, point: Iterate) -> "LBFGS":
        slope, place = -point.gradient * self.units, point.vector / self.units
        descent, memory = _lbfgs(place).update(slope, self.memory, place)
        direction = -descent.astype(place.dtype) * self.units
        return self._replace(
            point=point,
            memory=cast_like(memory, self.memory),
            direction=direction,
            step=jnp.ones_like(self.step),
            converged=~(jnp.sum(direction * point.gradient) > _STALLED),
        )

    def _visit(self, chart: Chart, vector: Array) -> Iterate:
        if self.blur is None:
            return Iterate(vector, *chart.value_and_gradient(vector))

        def add(side: Array, total: Any) -> Any:
            found = chart.value_and_gradient(vector + jnp.where(side == 0, self.blur, -self.blur))
            return jax.tree.map(lambda a, b: a + b / self.cost.astype(b.dtype), total, found)

        return Iterate(vector, *lax.fori_loop(0, self.cost, add, zeros_like(self.point[1:])))


def _lbfgs(vector: Array) -> Any:
    import optax

    return optax.scale_by_lbfgs(memory_size=min(_MEMORY, 2 * vector.size))
