"""A call to `sample`, checked and split into what fixes the compiled code and what does not."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete, noise
from jaxmc.adapt.anchoring import anchored
from jaxmc.adapt.plan import Plan
from jaxmc.adapt.schedule import MANY_CHAINS
from jaxmc.core.batch import Batchable
from jaxmc.core.checks import as_count, as_key, check_callable
from jaxmc.core.closures import as_pytree_function, is_array_tree
from jaxmc.core.kernel import Kernel
from jaxmc.core.minibatch import Minibatch
from jaxmc.core.noisy import Noisy
from jaxmc.core.position import as_floats, as_position, leaf_constraints
from jaxmc.core.pytree import PyTree, Struct, named_leaves, take
from jaxmc.core.target import Estimated, Target, as_target
from jaxmc.exact.distribution import Distribution
from jaxmc.mcmc.bases.adapters import adopt
from jaxmc.mcmc.bases.transformed import split
from jaxmc.mcmc.mechanics.adjust import check_flag
from jaxmc.mcmc.microcanonical import Microcanonical
from jaxmc.mcmc.nuts import NUTS
from jaxmc.mcmc.random_walk import RandomWalk
from jaxmc.mcmc.underdamped import Underdamped
from jaxmc.run.result import Result

MOST_STEPS = 2**31 - 2**20  # a step's index is an int32, and warm-up needs some of them
_DIFFERENTIABLE_BURN_IN = 500


class _Default(int):
    """A default that can be told from the same number, given."""


DEFAULT_NUM_CHAINS = _Default(4)


class Origin(enum.Enum):
    """What `Inputs.start` holds."""

    POINT = enum.auto()  # one position, to disperse the chains from
    POINTS = enum.auto()  # a position for each chain
    STATES = enum.auto()  # the states of an earlier run
    STALE_STATES = enum.auto()  # the same, of a run whose target may have been another


@dataclasses.dataclass(frozen=True)
class Options:
    """With the types of the `Inputs`, these fix the compiled code."""

    num_chains: int
    origin: Origin
    warms_up: bool
    vectorize: bool | None
    reparameterize: bool


class Inputs(Struct):
    """The numbers that a run works on.

    Attributes:
        seed: The two words of the user's key.
        bijection: The coordinates in which the kernel moves, or `None` for the target's own.
    """

    seed: Array
    target: Target
    kernel: Kernel
    keep: Any
    start: PyTree
    bijection: Any

    @property
    def transformed_target(self) -> Target:
        return self.target.replace(_bijection=self.bijection)


class Lengths(NamedTuple):
    """Steps of warm-up (0 lets it choose), then of burn-in with the tuning frozen, then draws."""

    warmup: int
    burn_in: int
    num_draws: int
    thin: int


class Job(NamedTuple):
    options: Options
    inputs: Inputs
    lengths: Lengths
    earlier: Result | None


def make_job(
    key: Array,
    target: Any,
    position: PyTree,
    kernel: Any = None,
    *,
    num_chains: int = DEFAULT_NUM_CHAINS,
    num_draws: int = 1000,
    num_warmup: int | None = None,
    thin: int = 1,
    keep: Callable[[PyTree], PyTree] | None = None,
    per_chain: bool = False,
    vectorize: bool | None = None,
    reparameterize: bool = True,
    retune: bool = False,
) -> Job:
    """Check the arguments of `sample`."""
    asked = None if num_chains is DEFAULT_NUM_CHAINS else num_chains
    seed, target = noise.key_words(as_key(key)), as_target(target, Estimated)
    num_chains, num_draws = as_count("num_chains", num_chains), as_count("num_draws", num_draws)
    num_warmup = None if num_warmup is None else as_count("num_warmup", num_warmup, 0)
    thin = as_count("thin", thin)
    check_flag("reparameterize", reparameterize)
    check_flag("retune", retune)
    if keep is not None:
        check_callable("keep", keep)
        keep = as_pytree_function(keep)
    if not is_array_tree(target.args):
        raise TypeError(
            "The arrays among the arguments of a Target must be JAX's or NumPy's. "
            "Convert a pandas object with to_numpy()."
        )

    # The result must go on describing these data, whatever becomes of the user's arrays.
    if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(target)):
        copy = jnp.array if isinstance(target, Minibatch) else lambda x: x.copy()
        target = jax.tree.map(lambda x: copy(x) if isinstance(x, np.ndarray) else x, target)

    if isinstance(position, Batchable):
        position._require_one("This start")
    if isinstance(position, Distribution):
        position, per_chain = position.sample(noise.key_at(seed, 2**31 - 1), num_chains), True
    earlier = position if isinstance(position, Result) else None
    if earlier is None:  # `retune` asks no more of a fresh start than it does anyway
        kernel, bijection = split(_default_kernel(target, num_chains) if kernel is None else kernel)
        kernel = adopt(kernel, target)
        origin = Origin.POINTS if per_chain else Origin.POINT
        start = _as_start(position, target, kernel, num_chains if per_chain else None)
        warms_up, warmup, burn_in = _split_warmup(kernel, num_warmup)
        if isinstance(target, Minibatch):
            target, mode = _anchored(target, kernel, take(start, 0) if per_chain else start)
            if not per_chain:  # far from the mode, the noise could throw a chain away
                origin = Origin.POINTS
                start = jax.tree.map(lambda x: jnp.broadcast_to(x, (num_chains, *x.shape)), mode)
    else:
        _check_continuation(earlier, kernel, asked)
        kernel, bijection = split(earlier.kernel)
        kernel, start, num_chains = adopt(kernel, target), earlier.state, earlier.num_chains
        origin = Origin.STATES if _is_same(target, earlier.target) else Origin.STALE_STATES
        if isinstance(target, Minibatch):
            moved, here = origin is Origin.STALE_STATES, take(start.position, 0)
            target = _anchored(target, kernel, here)[0] if moved else earlier.target
        warms_up = bool(retune) and num_warmup != 0
        warmup, burn_in = (num_warmup or 0, 0) if warms_up else (0, num_warmup or 0)
    return Job(
        Options(num_chains, origin, warms_up, vectorize, reparameterize),
        Inputs(seed, target, kernel, keep, start, bijection),
        Lengths(warmup, burn_in, num_draws, thin),
        earlier,
    )


def continued(job: Job, earlier: Result, num_draws: int) -> Job:
    """The job that makes the next draws of one that has got as far as `earlier`."""
    kernel, bijection = split(earlier.kernel)
    kernel = adopt(kernel, job.inputs.target)
    return Job(
        dataclasses.replace(job.options, origin=Origin.STATES, warms_up=False),
        job.inputs.replace(kernel=kernel, start=earlier.state, bijection=bijection),
        Lengths(0, 0, num_draws, job.lengths.thin),
        earlier,
    )


def check_length(job: Job) -> None:
    """Refuse a run whose steps could not be told apart by their index."""
    done = 0 if job.earlier is None else job.earlier.num_steps
    warmup, burn_in, num_draws, thin = job.lengths
    total = (int(done) if is_concrete(done) else 0) + warmup + burn_in + num_draws * thin
    if total > MOST_STEPS:
        raise ValueError(
            f"A chain can take at most {MOST_STEPS:,} steps, and this one would take {total:,}. "
            "Lower num_draws or thin, or run more chains."
        )


def _default_kernel(target: Target, num_chains: int) -> Kernel:
    if isinstance(target, Minibatch):
        return Underdamped(adjusted=False)
    if isinstance(target, Noisy):
        return RandomWalk()
    return Microcanonical() if num_chains >= MANY_CHAINS else NUTS()


def _anchored(target: Minibatch, kernel: Kernel, position: PyTree) -> tuple[Minibatch, PyTree]:
    # A kernel that refuses the target should do so before any pass over the data.
    _begin.eval_shape(kernel, target, position)
    return anchored(target, position)


@jax.jit  # for its cache
def _begin(kernel: Kernel, target: Target, position: PyTree) -> Any:
    return kernel.init(jax.random.key(0), target, position)


def _split_warmup(kernel: Kernel, num_warmup: int | None) -> tuple[bool, int, int]:
    """Whether there are windows of warm-up, their total length, and that of the burn-in."""
    if num_warmup is None:
        # No derivative passes through the windows, so it needs a burn-in of its own.
        return True, 0, _DIFFERENTIABLE_BURN_IN if kernel.differentiable else 0
    if num_warmup == 0 or not Plan.of(kernel):
        return False, 0, num_warmup
    burn_in = num_warmup // 2 if kernel.differentiable else 0
    return True, num_warmup - burn_in, burn_in


def _as_start(position: PyTree, target: Target, kernel: Kernel, num_chains: int | None) -> PyTree:
    if isinstance(position, Kernel):
        raise TypeError("position is a kernel. The order is sample(key, target, position, kernel).")
    position = as_position(position)
    for name, leaf in named_leaves(position, "position") if num_chains else ():
        if np.shape(leaf)[:1] != (num_chains,):
            raise ValueError(
                f"With per_chain=True every leaf needs a leading axis of num_chains={num_chains}, "
                f"but {name} has shape {np.shape(leaf)}. Set num_chains to the number of starts."
            )
    leaves, structure = jax.tree.flatten(position)
    flags = jax.tree.leaves(kernel.continuous(position))
    constraints = leaf_constraints(target.constraints, position)
    leaves = [
        as_floats(leaf) if leaf.size and (continuous or constraint is not None) else leaf
        for leaf, continuous, constraint in zip(leaves, flags, constraints, strict=True)
    ]
    return jax.tree.unflatten(structure, leaves)


def _check_continuation(earlier: Result, kernel: Any, num_chains: int | None) -> None:
    advice = "To change that, start afresh from result.state.position with per_chain=True."
    if earlier.has_walkers:
        advice = "To change that, give a new kernel one chain of result.state.position as walkers."
    if kernel is not None and kernel is not earlier.kernel:
        raise ValueError(f"A run that goes on from a Result keeps its kernel. {advice}")
    if num_chains not in (None, earlier.num_chains):
        raise ValueError(
            f"A run that goes on from a Result keeps its {earlier.num_chains} chains, "
            f"but num_chains is {num_chains}. {advice}"
        )
    if not hasattr(earlier.kernel, "step"):
        raise ValueError(
            "This Result was loaded from a file, which cannot hold its kernel's code. Put the "
            "kernel back with result.replace(kernel=...), or resume from a checkpoint."
        )


def _is_same(target: Target, other: Target | None) -> bool:
    """Whether two targets are sure to be equal."""
    if isinstance(target, Minibatch) and isinstance(other, Minibatch):
        target = target.replace(_anchor=other._anchor)
    structures: list[Any] = [jax.tree.structure(tree) for tree in (target, other)]
    leaves, others = jax.tree.leaves(target), jax.tree.leaves(other)
    return structures[0] == structures[1] and all(
        a is b for a, b in zip(leaves, others, strict=True)
    )
