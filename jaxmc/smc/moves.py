"""Move a population with a Markov kernel until it has forgotten where it was."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.adapt import tuner
from jaxmc.adapt.plan import Plan
from jaxmc.core.kernel import Kernel, find_field
from jaxmc.core.pytree import PyTree, Struct, cast_like, is_float, static, take
from jaxmc.core.target import Target
from jaxmc.mcmc.bases.adapters import adopt
from jaxmc.mcmc.mala import MALA
from jaxmc.smc.blocks import map_blocks, opposite_halves, size_of, thinned, trimmer

MOST_STEPS = 256
_MOST_ROWS = 2048  # a metric or a correlation is no better for resting on more particles


class MoveInfo(NamedTuple):
    """A report on moving a population.

    Attributes:
        num_steps: How many steps each particle took.
        invalid: The share of proposals that met a NaN or +inf.
        stayed: The share of particles that never moved.
        memory: If the steps ran out, the largest correlation that was left, and otherwise 0.
    """

    num_steps: Array
    invalid: Array
    stayed: Array
    memory: Array

    @staticmethod
    def idle() -> "MoveInfo":
        return MoveInfo(jnp.int32(0), jnp.float32(0), jnp.float32(1), jnp.float32(0))


class Mover(Struct):
    """A kernel whose unset settings have their latest guesses, as it was at first, and the plan."""

    kernel: Kernel
    first: Kernel
    plan: Plan = static()

    @staticmethod
    def of(kernel: Any, target: Target, particles: PyTree) -> "Mover":
        position = take(particles, 0)
        if kernel is None and not all(map(is_float, jax.tree.leaves(position))):
            raise TypeError(
                "The prior draws integers, which the default kernel cannot move. "
                "Pass a kernel, such as jaxmc.mcmc.Metropolis with a proposal of your own."
            )
        kernel = adopt(MALA() if kernel is None else kernel, target)
        require_one_chain(kernel)
        plan = Plan.of(kernel)
        if plan:
            kernel = tuner.fill(plan, kernel, kernel.init(jax.random.key(0), target, position))
        kernel = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), kernel)
        return Mover(kernel, kernel, plan)

    def move(
        self,
        key: Array,
        target: Target,
        particles: PyTree,
        alive: Array,
        num_steps: Any,
        correlation: Any = 0.0,
        kernels: Kernel | None = None,
    ) -> tuple["Mover", PyTree, MoveInfo]:
        """Take `num_steps` steps, or if that is `None` enough to fall to this correlation.

        `kernels` holds one for each half of the particles. Unset, their metrics are fitted here.
        """
        plan = self.plan

        def start(key: Array, kernel: Kernel | None, block: PyTree) -> Any:
            init = (self.kernel if kernel is None else kernel).init
            return jax.vmap(init, (0, None, 0))(_keys(key, block), target, block)

        def step(key: Array, kernel: Kernel, block: Any) -> Any:
            return jax.vmap(kernel.step, (0, None, 0))(_keys(key, block), target, block)

        def tuned(kernel: Kernel, states: Any, infos: Any) -> Kernel:
            return tuner.follow(plan, kernel, self.first, states, infos, alive)

        def fit(points: Any) -> Kernel:
            trimmed = jax.tree.map(lambda rows: trimmer(rows)(rows), points)
            return tuner.fit_metrics(plan, self.kernel, trimmed)

        def features(states: Any) -> Array:
            return jax.vmap(self._features)(thinned(states, _MOST_ROWS))

        first = map_blocks(start, noise.fold_in(key, 0), kernels, particles)
        if kernels is None:
            points = jax.vmap(lambda state: tuner.points(plan, self.kernel, state))(first)
            kernels = jax.vmap(fit, axis_size=2)(opposite_halves(points, _MOST_ROWS))
        memory = _Memory(features(first), correlation) if num_steps is None else None

        def sweep(carry: Any) -> Any:
            count, kernels, states, invalid, progress = carry
            states, infos = map_blocks(step, noise.fold_in(key, count + 1), kernels, states)
            if plan:
                kernels = jax.vmap(lambda half: tuned(half, states, infos))(kernels)
            for flags in find_field(infos, "invalid"):
                invalid += jnp.mean(flags.reshape(len(alive), -1).any(1) & alive, dtype=jnp.float32)
            if memory is not None:
                progress = memory.update(progress, features(states), count + 1)
            return count + 1, kernels, states, invalid, progress

        def unfinished(carry: Any) -> Array:
            count, progress = carry[0], carry[-1]
            return (
                count < num_steps if memory is None else (count < MOST_STEPS) & ~progress[0].all()
            )

        progress: Any = None if memory is None else memory.start()
        carry = jnp.int32(0), kernels, first, jnp.float32(0), progress
        count, kernels, last, invalid, progress = lax.while_loop(unfinished, sweep, carry)
        moved = cast_like(last.position, particles)
        pairs = zip(jax.tree.leaves(last.position), jax.tree.leaves(first.position), strict=True)
        stayed = jnp.stack([(a == b).reshape(len(alive), -1).all(1) for a, b in pairs]).all(0)
        left = 0 if memory is None else jnp.max(jnp.where(progress[0], 0, 1 - progress[1]))
        info = MoveInfo(count, invalid / count, stayed.mean(dtype=jnp.float32), jnp.float32(left))
        return self.replace(kernel=take(kernels, 0)), moved, info

    def _features(self, state: Any) -> Array:
        vector = self.kernel.locate(state)[0]
        vector = vector.astype(jnp.promote_types(vector.dtype, jnp.float32))
        return jnp.append(vector, state.logdensity) if hasattr(state, "logdensity") else vector


class _Memory:
    """Tells for each feature whether the particles have forgotten their first values of it.

    Either the correlation with those has fallen far enough, or the distance from them has stopped
    growing, as it does when each particle is confined to one of several modes.
    """

    def __init__(self, first: Array, correlation: Array) -> None:
        self.trim = trimmer(first)
        self.first = self._standardised(first)
        self.enough = 1 - correlation - 2 / len(first) ** 0.5  # allowing for noise

    def start(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.first[0], bool), jnp.zeros_like(self.first[0])

    def update(self, progress: Any, features: Array, count: Array) -> tuple[Array, Array]:
        forgotten, at_half_time = progress
        distance = jnp.mean((self._standardised(features) - self.first) ** 2, 0) / 2
        doubled = count & (count - 1) == 0
        has_levelled = doubled & (count >= 8) & (distance <= 1.2 * at_half_time)
        forgotten |= ~(distance < self.enough) | has_levelled
        return forgotten, jnp.where(doubled, distance, at_half_time)

    def _standardised(self, features: Array) -> Array:
        # Stopping on a distance that also grew with their spread would bias the particles.
        features = self.trim(features)
        features -= jnp.mean(features, 0)
        return features * lax.rsqrt(jnp.mean(features**2, 0))


def _keys(key: Array, block: PyTree) -> Array:
    return noise.fold_in(key, jnp.arange(size_of(block)))


def require_one_chain(kernel: Kernel) -> None:
    """Refuse a kernel whose state holds more positions than one."""
    if kernel.has_walkers or kernel.tuning().copies is not None:
        raise TypeError(
            "kernel keeps walkers or replicas of its own, so it cannot move one position. "
            "Use a kernel from jaxmc.mcmc."
        )
    for part in getattr(kernel, "parts", ()):
        require_one_chain(part)
