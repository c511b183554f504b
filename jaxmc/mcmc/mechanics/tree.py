"""The moves by which NUTS's tree of states grows. The kernel decides when to make each."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._compiler import noise
from jaxmc.core.pytree import select
from jaxmc.mcmc.mechanics.halving import Search
from jaxmc.mcmc.mechanics.leapfrog import DIVERGENCE, Phase
from jaxmc.mcmc.mechanics.uturn import Checkpoints, Criterion, Run

# Weights are relative to the start, and are summed without logs. The cap keeps the sum finite in
# float32. In equilibrium it is reached with a chance below e⁻⁷⁰.
_LARGEST_LOG_WEIGHT = 70.0


class Draw(NamedTuple):
    """The state drawn so far from a run of states."""

    vector: Array
    logdensity: Array
    gradient: Array
    kinetic: Array


class Tally(NamedTuple):
    num_leaves: Array
    num_steps: Array
    acceptance: Array
    divergent: Array
    invalid: Array
    depth: Array
    saturated: Array

    @staticmethod
    def blank(zero: Array) -> "Tally":
        none, no = jnp.int32(0), jnp.bool_(False)
        return Tally(none, none, zero, no, no, none, no)


class Subtree(NamedTuple):
    """The half that a doubling adds."""

    end: Phase
    kinetic: Array  # of the end
    momentum_sum: Array
    draw: Draw
    weight: Array
    size: Array
    turned: Array
    tally: Tally
    uniform: Array  # which will decide whether the tree takes its draw


class Tree(NamedTuple):
    near: Phase  # the end that grew last
    far: Phase
    signed_step: Array
    momentum_sum: Array
    draw: Draw
    weight: Array
    depth: Array
    done: Array
    tally: Tally
    words: Array  # of the trajectory's key
    first_logdensity: Array
    first_kinetic: Array

    @staticmethod
    def plant(key: Array, start: Phase, step_size: Array) -> "Tree":
        kinetic = start.kinetic
        zero = jnp.zeros_like(start.logdensity + kinetic)
        return Tree(
            near=start,
            far=start,
            signed_step=step_size,
            momentum_sum=start.momentum,
            draw=Draw(start.vector, start.logdensity, start.gradient, kinetic),
            weight=zero + 1,
            depth=jnp.int32(0),
            done=jnp.bool_(False),
            tally=Tally.blank(zero),
            words=noise.key_words(key),
            first_logdensity=start.logdensity,
            first_kinetic=kinetic,
        )

    def sprout(self) -> tuple["Tree", Subtree]:
        """Choose the end at which to double. The trajectory's key has a random bit for each."""
        forwards = (self.words[0] >> self.depth.astype(jnp.uint32)) & 1 == 1
        signed_step = select(forwards, abs(self.signed_step), -abs(self.signed_step))
        same_way = signed_step == self.signed_step
        near, far = select(same_way, (self.near, self.far), (self.far, self.near))
        empty, zero = jnp.zeros_like(near.momentum), jnp.zeros_like(self.weight)
        none, no = jnp.int32(0), jnp.bool_(False)
        new = Subtree(near, near.kinetic, empty, self.draw, zero, none, no, self.tally, zero)
        return self._replace(near=near, far=far, signed_step=signed_step), new

    def awaits(self, new: Subtree) -> Array:
        """Whether the new half needs another leaf."""
        return (new.size < 1 << self.depth) & ~new.turned & ~new.tally.divergent

    def add_leaf(
        self, new: Subtree, step: Search, has_turned: Callable[..., tuple[Checkpoints, Array]]
    ) -> tuple[Subtree, Checkpoints]:
        """`has_turned` is `Checkpoints.add`, with the checkpoints and the criterion bound."""
        end, old = step.end, new.tally
        log_weight = (end.logdensity - self.first_logdensity) + (self.first_kinetic - step.kinetic)
        sound = log_weight < jnp.inf
        log_weight = jnp.where(sound, log_weight, -jnp.inf)
        weight = jnp.exp(jnp.minimum(log_weight, _LARGEST_LOG_WEIGHT))
        acceptance = old.acceptance + jnp.minimum(weight, step.halvings == 0)
        tally = old._replace(
            num_leaves=old.num_leaves + 1,
            num_steps=old.num_steps + step.num_gradients,
            acceptance=jnp.where(step.reversible, acceptance, acceptance / 2),
            divergent=log_weight < -DIVERGENCE,
            invalid=~sound & (end.logdensity != -jnp.inf),
        )
        leaf = Draw(end.vector, end.logdensity, end.gradient, step.kinetic)
        total, key = new.weight + weight, noise.from_words(self.words)
        uniform = noise.uniform_at(key, tally.num_leaves, end.momentum.dtype).astype(total.dtype)
        draw = select(uniform * total < weight, leaf, new.draw)
        # The first leaf is drawn whatever its number is, so that number is free for `join`.
        uniform = select(new.size == 0, uniform, new.uniform)

        momentum_sum = new.momentum_sum + end.momentum
        entry = Checkpoints(end.momentum, new.end.momentum, new.momentum_sum)
        checkpoints, turned = has_turned(new.size, entry, momentum_sum)
        turned |= ~step.reversible
        grown = end, step.kinetic, momentum_sum, draw, total, new.size + 1, turned, tally
        return Subtree(*grown, uniform), checkpoints

    def join(self, new: Subtree, checkpoints: Checkpoints, criterion: Criterion) -> "Tree":
        usable = ~new.turned & ~new.tally.divergent
        # Favouring the new half moves the chain further, and still keeps the target.
        chosen = usable & (new.uniform * self.weight < new.weight)
        turned = criterion.on_joining(
            Run(self.far.momentum, self.near.momentum, self.momentum_sum),
            Run(checkpoints.momentum[0], new.end.momentum, new.momentum_sum),
        )
        return self._replace(
            near=new.end,
            momentum_sum=self.momentum_sum + new.momentum_sum,
            draw=select(chosen, new.draw, self.draw),
            weight=self.weight + new.weight,
            depth=self.depth + 1,
            done=~usable | (turned & (self.depth + 1 >= criterion.min_depth)),
            tally=new.tally,
        )
