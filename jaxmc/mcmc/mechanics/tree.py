"""The moves by which NUTS's tree of states grows. The kernel decides when to make each."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._compiler import noise
from jaxmc.core.pytree import select
from jaxmc.mcmc.mechanics.halving import Step
from jaxmc.mcmc.mechanics.leapfrog import DIVERGENCE, Phase
from jaxmc.mcmc.mechanics.uturn import Criterion, Marks, Run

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
    momentum_sum: Array
    draw: Draw
    weight: Array
    size: Array
    marks: Marks
    turned: Array
    tally: Tally


class Tree(NamedTuple):
    near: Phase  # the end that grew last
    far: Phase
    signed_step: Array
    momentum_sum: Array
    draw: Draw
    weight: Array
    depth: Array
    marks: Any
    done: Array
    tally: Tally

    @staticmethod
    def plant(start: Phase, step_size: Array, max_depth: int) -> "Tree":
        zero = jnp.zeros_like(start.logdensity + start.kinetic)
        return Tree(
            near=start,
            far=start,
            signed_step=step_size,
            momentum_sum=start.momentum,
            draw=Draw(start.vector, start.logdensity, start.gradient, start.kinetic),
            weight=zero + 1,
            depth=jnp.int32(0),
            marks=Marks.blank(max_depth, start.momentum),
            done=jnp.bool_(False),
            tally=Tally.blank(zero),
        )

    @property
    def grows(self) -> Array:
        return ~self.done & (self.depth < len(self.marks.momentum))

    def awaits(self, new: Subtree) -> Array:
        """Whether the new half needs another leaf."""
        return (new.size < 1 << self.depth) & ~new.turned & ~new.tally.divergent


class Growth(NamedTuple):
    """What stays fixed along one trajectory. `level` and `kinetic` are those of its start."""

    key: Array
    level: Array
    kinetic: Array
    criterion: Criterion

    def sprout(self, tree: Tree) -> tuple[Tree, Subtree]:
        """Choose the end at which to double."""
        signed_step = jnp.where(self._coins(tree)[0] < 0.5, 1, -1) * abs(tree.signed_step)
        same_way = signed_step == tree.signed_step
        near, far = select(same_way, (tree.near, tree.far), (tree.far, tree.near))
        empty, zero = jnp.zeros_like(near.momentum), jnp.zeros_like(tree.weight)
        none, no = jnp.int32(0), jnp.bool_(False)
        new = Subtree(near, empty, tree.draw, zero, none, tree.marks, no, tree.tally)
        return tree._replace(near=near, far=far, signed_step=signed_step), new

    def add_leaf(self, subtree: Subtree, step: Step, add_mark: Any = Marks.add) -> Subtree:
        end, old = step.end, subtree.tally
        log_weight = (end.logdensity - self.level) + (self.kinetic - step.kinetic)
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
        total = subtree.weight + weight
        uniform = noise.uniform_at(self.key, 64 + tally.num_leaves, end.vector.dtype)
        leaf = Draw(end.vector, end.logdensity, end.gradient, step.kinetic)
        draw = select(uniform * total < weight, leaf, subtree.draw)

        n, momentum_sum = subtree.size, subtree.momentum_sum + end.momentum
        mark = Marks(end.momentum, subtree.end.momentum, subtree.momentum_sum)
        marks, turned = add_mark(subtree.marks, n, mark, momentum_sum, self.criterion)
        turned |= ~step.reversible
        return Subtree(end, momentum_sum, draw, total, n + 1, marks, turned, tally)

    def join(self, tree: Tree, new: Subtree) -> Tree:
        usable = ~new.turned & ~new.tally.divergent
        # Favouring the new half moves the chain further, and still keeps the target.
        chosen = usable & (self._coins(tree)[1] * tree.weight < new.weight)
        turned = self.criterion.on_joining(
            Run(tree.far.momentum, tree.near.momentum, tree.momentum_sum),
            Run(new.marks.momentum[0], new.end.momentum, new.momentum_sum),
        )
        return tree._replace(
            near=new.end,
            momentum_sum=tree.momentum_sum + new.momentum_sum,
            draw=select(chosen, new.draw, tree.draw),
            weight=tree.weight + new.weight,
            depth=tree.depth + 1,
            marks=new.marks,
            done=~usable | (turned & (tree.depth + 1 >= self.criterion.min_depth)),
            tally=new.tally,
        )

    def _coins(self, tree: Tree) -> Array:
        return noise.uniform_at(self.key, 2 * tree.depth + jnp.arange(2), tree.momentum_sum.dtype)
