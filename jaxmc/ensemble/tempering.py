"""Non-reversible parallel tempering around any kernel."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import is_concrete, noise
from jaxmc.core import devices
from jaxmc.core.checks import as_count, as_key, check_memory
from jaxmc.core.guard import forbid_derivative
from jaxmc.core.kernel import Kernel, Tuning
from jaxmc.core.position import as_position
from jaxmc.core.pytree import PyTree, Struct, align, cast_like, concatenate, num_bytes, static, take
from jaxmc.core.target import Target, as_target
from jaxmc.ensemble import ladder
from jaxmc.ensemble.path import Fence, as_reference, check_reference, log_reference, temper
from jaxmc.ensemble.walkers import leaf_shapes
from jaxmc.exact import Distribution
from jaxmc.mcmc import NUTS
from jaxmc.mcmc.bases.adapters import Unconstrained, UnconstrainedState, adopt, as_kernel


class TemperingState(Struct):
    """A chain at every temperature. Stacked fields run from the hottest to β = 1.

    Attributes:
        position: The replica at β = 1.
        logdensity: The target's log density there.
        replicas: All the positions.
        parts: The inner kernel's states, as they were before the swaps.
        from_hottest: Whether a replica has been at the hottest rung since it was last at β = 1.
        count: The number of steps so far. Its parity says which pairs may swap.
    """

    position: PyTree
    logdensity: Array
    replicas: PyTree
    parts: tuple[Any]
    from_hottest: Array
    count: Array


class TemperingInfo(Struct):
    """The report of one step at every temperature and one round of swaps.

    Attributes:
        logdensity: The target's log density at β = 1.
        rejection: For each pair of neighbours, the probability of refusing their swap.
        round_trips: How many replicas have just come to β = 1 from the hottest rung.
        parts: The inner kernel's reports, with a leading temperature axis.
    """

    logdensity: Array
    rejection: Array
    round_trips: Array
    parts: tuple[Any]

    @property
    def _parts_on_target(self) -> tuple[Any]:
        coldest = (slice(None),) * (self.rejection.ndim - 1) + (-1,)
        return take(self.parts, coldest)


class ParallelTempering(Kernel):
    """Non-reversible parallel tempering (Syed, Bouchard-Côté, Deligiannidis and Doucet 2022).

    Replica k follows π^βₖ·q^(1−βₖ), for a reference q. A step moves every replica, and then offers
    swaps to the even or the odd pairs in turn. With V = log π − log q, a swap is accepted with
    probability min(1, exp((βₖ₊₁ − βₖ)(V(xₖ) − V(xₖ₊₁)))). The draws are the replica at β = 1.

    Args:
        kernel: Moves one replica. Its unset settings are tuned for each temperature. The default
            is `NUTS()`. Around an ensemble, the walkers swap one by one.
        num_temperatures: The number of replicas. The default is 16.
        reference: q, usually the prior. It must cover the target's support. If it is a
            distribution and not just a log density, the replica at β = 0 is drawn from it afresh
            at each step. Unset, q is flat, and the ladder ends above 0.
        betas: The ladder, increasing to 1. Unset, it is tuned to equal swap rates.

    Examples:
        >>> kernel = jaxmc.ensemble.ParallelTempering(jaxmc.mcmc.RandomWalk(1.0), 4)
        >>> kernel.parts[0].step_size.shape, kernel.betas.round(2)
        ((4,), array([0.22, 0.36, 0.6 , 1.  ]))
    """

    parts: tuple[Kernel]
    betas: Any
    reference: Any
    tunes_ladder: bool = static()
    handles_constraints = True

    def __init__(
        self,
        kernel: Any = None,
        num_temperatures: int | None = None,
        *,
        reference: Any = None,
        betas: Any = None,
    ) -> None:
        kernel, reference = as_kernel(NUTS() if kernel is None else kernel), as_reference(reference)
        self._set(tunes_ladder=betas is None)
        if betas is None:
            size = 16 if num_temperatures is None else num_temperatures
            size = as_count("num_temperatures", size, 2)
            check_memory(f"{size:,} temperatures", 64 * size, "Use fewer.")
            betas = ladder.first_ladder(size, from_zero=reference is not None)
            reference = Fence() if reference is None else reference
        else:
            betas = _as_ladder(betas, num_temperatures)

        def copies(leaf: Any) -> Any:
            xp: Any = np if isinstance(leaf, int | float | np.ndarray | np.generic) else jnp
            return xp.broadcast_to(leaf, (len(betas), *np.shape(leaf)))

        self._set(parts=(jax.tree.map(copies, kernel),), betas=betas, reference=reference)

    def init(self, key: Array, target: Any, position: PyTree) -> TemperingState:
        key, target, position = as_key(key), as_target(target), as_position(position)
        check_reference(self.reference, position)
        size = len(self.betas) * num_bytes(position)
        check_memory(f"{len(self.betas):,} replicas", 4 * size, "Lower num_temperatures.")

        def start(kernel: Kernel, key: Array, tempered: Target) -> Any:
            state = kernel.init(key, tempered, position)
            return state.position, _own(kernel, state)

        replicas, states = self._each(start, key, target)
        cold = take(replicas, -1)
        logdensity, potential = self._over_walkers(lambda x: self._evaluate(target, x))(cold)
        placed = jnp.all(jnp.isfinite(getattr(states, "logdensity", 0)))
        logdensity = jnp.where(placed & jnp.isfinite(potential), logdensity, -jnp.inf)
        unmarked = jnp.zeros((len(self.betas), *logdensity.shape), bool)
        cold = forbid_derivative(cold, logdensity)
        return TemperingState(cold, logdensity, replicas, (states,), unmarked, jnp.uint32(0))

    def refresh(self, key: Array, target: Any, state: Any, position: PyTree) -> TemperingState:
        """The state with the replica at β = 1 moved. For a new target the others need burn-in."""
        if leaf_shapes(position) != leaf_shapes(state.position):
            return self.init(key, target, position)
        replicas = concatenate([take(state.replicas, slice(-1)), take(position, None)])
        logdensity = self._over_walkers(as_target(target))(position)
        return state.replace(position=position, logdensity=logdensity, replicas=replicas)

    def step(self, key: Array, target: Any, state: Any) -> tuple[TemperingState, TemperingInfo]:
        key, target = as_key(key), as_target(target)

        def explore(kernel: Kernel, key: Array, tempered: Target, own: Any, position: Any) -> Any:
            # A swap moves the replica and tuning moves its β, so no cached value can be trusted.
            state = UnconstrainedState(position, (own,)) if _is_wrapped(kernel) else own
            state = kernel.refresh(noise.fold_in(key, 0), tempered, state, position)
            state, info = kernel.step(noise.fold_in(key, 1), tempered, state)
            return state.position, _own(kernel, state), _own(kernel, info)

        replicas, states, infos = self._each(explore, key, target, state.parts[0], state.replicas)
        replicas, logdensity, potential = self._renew(key, target, replicas)

        gaps = align(jnp.diff(self.betas).astype(potential.dtype), potential)
        log_ratio = gaps * (potential[:-1] - potential[1:])
        acceptance = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
        offered = jnp.arange(len(gaps), dtype=jnp.uint32) % 2 == state.count % 2
        uniforms = noise.uniform(key, acceptance.shape, acceptance.dtype)
        marks = state.from_hottest | align(np.arange(len(self.betas)) == 0, potential)
        swapped = align(offered, potential) & (uniforms < acceptance)
        replicas, logdensity, marks = _swap(swapped, (replicas, logdensity, marks))

        cold = forbid_derivative(take(replicas, -1), target)
        kept = marks.at[-1].set(False)
        rejection = 1 - jnp.mean(acceptance.reshape(len(gaps), -1), 1)
        return (
            TemperingState(cold, logdensity[-1], replicas, (states,), kept, state.count + 1),
            TemperingInfo(jnp.mean(logdensity[-1]), rejection, jnp.sum(marks[-1]), (infos,)),
        )

    def _each(self, function: Callable[..., Any], key: Array, target: Target, *stacks: Any) -> Any:
        """Call `function(kernel, key, tempered target, *rows)` at every temperature."""

        def call(row: tuple[Any, ...]) -> Any:
            kernel, key, beta, *rest = row
            tempered = temper(target, self.reference, beta)
            return function(adopt(kernel, tempered), key, tempered, *rest)

        keys = noise.fold_in(key, 1 + jnp.arange(len(self.betas)))
        rows = (self.parts[0], keys, self.betas, *stacks)
        # In a batch every replica waits for the longest inner loop, and a CPU gains nothing.
        return lax.map(call, rows) if devices.on_cpu() else jax.vmap(call)(rows)

    def _renew(self, key: Array, target: Target, replicas: PyTree) -> tuple[PyTree, Array, Array]:
        """Draw the replica at β = 0 exactly if we can. Return all, with their log π and V."""
        evaluate = jax.vmap(self._over_walkers(lambda x: self._evaluate(target, x)))
        if not isinstance(self.reference, Distribution):
            return replicas, *evaluate(replicas)
        walkers = jax.tree.leaves(replicas)[0].shape[1:2] if self.has_walkers else ()
        fresh = self.reference.sample(noise.fold_in(key, 0), (1, *walkers))
        rows = concatenate([cast_like(fresh, replicas), replicas])
        rows = (rows, *evaluate(rows))
        # The hottest law is q cut down to the target's support, so a draw outside is rejected.
        usable = (self.betas[0] == 0) & jnp.isfinite(rows[2][:1])
        hottest = jax.tree.map(lambda x: jnp.where(align(usable, x), x[:1], x[1:2]), rows)
        return concatenate([hottest, take(rows, slice(2, None))])

    def _evaluate(self, target: Target, position: PyTree) -> tuple[Array, Array]:
        logdensity = target(position)
        return logdensity, logdensity - log_reference(self.reference, position, logdensity.dtype)

    def _over_walkers(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(function) if self.has_walkers else function

    def tuning(self) -> Tuning:
        return Tuning(custom=self.tunes_ladder, pace=(10.0, 0.0), copies=len(self.betas))

    def statistic(self, state: TemperingState, info: TemperingInfo) -> tuple[Array, Array]:
        return info.rejection, Fence.extent(state.position, info.rejection.dtype)

    def retune(self, mean: tuple[Array, Array]) -> Self:
        (rejection, extent), betas = mean, jnp.asarray(self.betas)
        if not isinstance(self.reference, Fence):
            return self.replace(betas=ladder.equalize(betas, rejection))
        return self.replace(
            betas=ladder.extend(betas, rejection), reference=self.reference.around(extent)
        )

    def continuous(self, position: PyTree) -> PyTree:
        return take(self.parts[0], -1).continuous(position)

    @property
    def uses_gradient(self) -> bool:
        return self.parts[0].uses_gradient

    @property
    def has_walkers(self) -> bool:
        return self.parts[0].has_walkers


def _as_ladder(betas: Any, size: int | None) -> Any:
    betas = (np.asarray(betas) if is_concrete(betas) else jnp.asarray(betas)) * 1.0
    if betas.ndim != 1 or len(betas) < 2 or size not in (None, len(betas)):
        raise ValueError(
            f"betas must be a vector of {size or 'at least 2'} numbers, "
            f"but it has shape {betas.shape}."
        )
    if is_concrete(betas) and not (betas[0] >= 0 and np.all(np.diff(betas) > 0) and betas[-1] == 1):
        raise ValueError(f"betas must increase from 0 or more to exactly 1, but it is {betas}.")
    return betas


def _is_wrapped(kernel: Kernel) -> bool:
    return isinstance(kernel, Unconstrained)


def _own(kernel: Kernel, record: Any) -> Any:
    """The state or info of the kernel in `parts`, without the wrapper that `adopt` may add."""
    return record.parts[0] if _is_wrapped(kernel) else record


def _swap(swapped: Array, stacks: PyTree) -> PyTree:
    """Exchange rows k and k + 1 wherever `swapped[k]` is set."""
    none = jnp.zeros_like(swapped[:1])
    up, down = concatenate([swapped, none]), concatenate([none, swapped])

    def exchange(rows: Array) -> Array:
        moved = jnp.where(align(up, rows), jnp.roll(rows, -1, 0), jnp.roll(rows, 1, 0))
        return jnp.where(align(up | down, rows), moved, rows)

    return jax.tree.map(exchange, stacks)
