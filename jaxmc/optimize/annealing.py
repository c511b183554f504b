"""Simulated annealing: run a Markov kernel on exp(−E/T) while the temperature T falls."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import call_loop, is_concrete, is_tracing, noise
from jaxmc.adapt import rules, tuner
from jaxmc.adapt.plan import Plan
from jaxmc.core.checks import as_key, as_size, check_callable, check_positive
from jaxmc.core.devices import entry_point
from jaxmc.core.errors import warn
from jaxmc.core.guard import forbid_derivative
from jaxmc.core.kernel import find_field
from jaxmc.core.position import as_position
from jaxmc.core.pytree import PyTree, Struct, is_float, select, take
from jaxmc.core.status import Status, with_named_status
from jaxmc.core.target import Target, as_level, as_target, with_closure_converted
from jaxmc.core.untraceable import explained
from jaxmc.mcmc.bases.adapters import adopt
from jaxmc.mcmc.random_walk import RandomWalk
from jaxmc.optimize.schedules import geometric
from jaxmc.smc.moves import require_one_chain

_PILOT_STEPS = 32
_COOLING = 1e-4


@with_named_status
class Minimum(Struct):
    """The best state that annealing visited.

    Attributes:
        position: That state.
        energy: Its energy.
        positions: The best state of each restart, along a leading axis.
        energies: Their energies. If few restarts agree on the least, a lower one may well exist.
        temperatures: The schedule.
        trace: The energy at the end of each temperature, with axes (restart, temperature).
        status: A `Status`, for failures inside `jit`.
    """

    position: PyTree
    energy: Array
    positions: PyTree
    energies: Array
    temperatures: Array
    trace: Array
    status: Array


@entry_point
@explained()
def anneal(
    key: Array,
    energy: Any,
    position: PyTree,
    kernel: Any = None,
    *,
    temperatures: Any = None,
    num_steps: int = 100,
    num_restarts: int = 8,
    per_restart: bool = False,
) -> Minimum:
    """Seek the least energy by simulated annealing (Kirkpatrick, Gelatt and Vecchi 1983).

    The kernel's target is −β·energy(x, *args), with β = 1/T. Its args are (β, *args), so an
    `mcmc.IncrementalMetropolis` move is `propose(key, x, beta, *args)` and reports −βΔE.

    Args:
        key: A random key.
        energy: The function to minimise, or a `Target` that gives it args and constraints. It may
            be +inf.
        position: Where to start: any pytree, continuous or discrete.
        kernel: Any kernel of `jaxmc.mcmc`. The default is `RandomWalk()`. Unset step sizes are
            tuned as the temperature falls, and an unset metric is the identity.
        temperatures: A vector, such as `geometric` and `logarithmic` make. Unset, 100 of them fall
            by a factor of 10,000 from the typical change in energy of the kernel's moves.
        num_steps: Kernel steps at each temperature.
        num_restarts: Independent runs, which are made under `vmap`.
        per_restart: Whether `position` has a leading axis, with a start for each restart.

    Returns:
        The `Minimum`. Its energies have the derivatives in `args` of the energy at those fixed
        positions, as the true minimum has. Its positions refuse derivatives.

    Examples:
        >>> energy = lambda x: jnp.sin(jnp.pi * x) ** 2 + 0.1 * x**2
        >>> best = jaxmc.optimize.anneal(jax.random.key(0), energy, 4.0)
        >>> bool(abs(best.position) < 0.01)
        True
    """
    check_callable("energy", energy)
    key, energy = as_key(key), as_target(energy)
    size = as_size("num_restarts", num_restarts)
    num_steps = as_size("num_steps", num_steps, bytes_each=0)
    kernel = adopt(RandomWalk() if kernel is None else kernel, energy)
    require_one_chain(kernel)
    starts = _starts(kernel, as_position(position), size, per_restart)
    if temperatures is not None:
        temperatures = jnp.asarray(temperatures, float)
        if temperatures.ndim != 1 or not temperatures.size:
            raise ValueError(f"temperatures must be a vector, not of shape {temperatures.shape}.")
        check_positive("temperatures", temperatures)
    if is_tracing():
        energy = with_closure_converted(energy, take(starts, 0))

    result, invalid = _anneal(key, energy, (starts, kernel, temperatures), num_steps)
    if is_concrete(result.status):
        _report(key, result, invalid, kernel, energy, starts)
    return result


def _starts(kernel: Any, position: PyTree, size: int, per_restart: bool) -> PyTree:
    if per_restart and any(leaf.shape[:1] != (size,) for leaf in jax.tree.leaves(position)):
        raise ValueError(
            f"With per_restart, every array in position needs a leading axis of num_restarts="
            f"{size}, but their shapes are {jax.tree.map(np.shape, position)}."
        )

    def start(leaf: Any, continuous: bool) -> Array:
        leaf = jnp.asarray(leaf, float if continuous and not is_float(leaf) else None)
        return leaf if per_restart else jnp.broadcast_to(leaf, (size, *leaf.shape))

    one = take(position, 0) if per_restart else position
    return jax.tree.map(start, position, kernel.continuous(one))


class _Boltzmann(Struct):
    energy: Any

    def __call__(self, position: PyTree, beta: Array, *args: PyTree) -> Array:
        value = as_level("The energy", self.energy(position, *args))
        return -beta.astype(value.dtype) * value


def _at(energy: Target, beta: Any) -> Target:
    args = jnp.asarray(beta), *energy.args
    return Target(_Boltzmann(energy.logdensity), *args, constraints=energy.constraints)


def _energy_at(energy: Target, position: PyTree) -> Array:
    """The energy, which is +inf where a constraint is broken."""
    return -_at(energy, 1.0)(position)


@functools.partial(jax.jit, static_argnames="num_steps")
def _anneal(key: Array, live: Target, inputs: Any, num_steps: int) -> tuple[Minimum, Array]:
    energy, (starts, kernel, temperatures) = lax.stop_gradient((live, inputs))
    size = len(jax.tree.leaves(starts)[0])
    pilot_keys, keys = noise.fold_in(key, jnp.arange(2 * size).reshape(2, size))
    if temperatures is None:
        hottest = _typical_change(pilot_keys, energy, starts, kernel)
        temperatures = geometric(hottest, hottest * _COOLING)

    positions, trace, started, invalid = jax.vmap(
        lambda key, start: _cool(key, start, energy, kernel, 1 / temperatures, num_steps)
    )(keys, starts)
    energies = jax.vmap(_energy_at, (None, 0))(live, positions)
    in_range = jnp.all((temperatures > 0) & (temperatures < jnp.inf))
    frozen = jnp.all(trace == trace[:, :1]) & jnp.all(energies == trace[:, 0]) & (trace.size > size)
    status = jnp.select(
        [~started.all(), ~in_range, invalid.any() | frozen],
        [Status.BAD_START, Status.BAD_ARGUMENT, Status.UNRELIABLE],
    ).astype(jnp.int32)
    energies = jnp.where(started.all() & in_range, energies, jnp.nan)
    positions = jax.tree.map(lambda x: forbid_derivative(x, live) if is_float(x) else x, positions)
    best = take((positions, energies), jnp.argmin(energies))
    return Minimum(*best, positions, energies, temperatures, trace, status), invalid.any()


def _cool(
    key: Array, start: PyTree, energy: Target, kernel: Any, betas: Array, num_steps: int
) -> Any:
    """One restart: its best position, its trace, whether it could start, and if it met a NaN."""
    init_key, level_keys = noise.fold_in(key, 0), noise.fold_in(key, 1 + jnp.arange(len(betas)))
    state = kernel.init(init_key, _at(energy, betas[-1]), start)
    plan = Plan.of(kernel, (rules.STEP_SIZE, rules.DEPTH, rules.TRAJECTORY, rules.CUSTOM))
    kernel = tuner.fill(plan, kernel, state)
    # Without a Jacobian in it, the log density that the kernel keeps gives the energy for free.
    keeps_energy = energy.constraints is None and hasattr(state, "logdensity")

    def level(carry: Any, entry: Any) -> Any:
        (kernel, state, best), (key, beta) = carry, entry
        target, keys = _at(energy, beta), noise.fold_in(key, jnp.arange(num_steps + 1))

        def energy_of(state: Any) -> Array:
            value = -state.logdensity / beta if keeps_energy else _energy_at(energy, state.position)
            return value.astype(best[0].dtype)

        def step(carry: Any, key: Array) -> Any:
            state, best = carry
            state, info = kernel.step(key, target, state)
            value = energy_of(state)
            best = select(value < best[0], (value, state.position), best)
            invalid = jnp.array([jnp.any(flag) for flag in find_field(info, "invalid")], bool).any()
            return (state, best), (invalid, (state, info) if plan else None)

        # A running sum of changes drifts, so the best energy is worked out anew too.
        state = kernel.refresh(keys[0], target, state, state.position)
        best = _energy_at(energy, best[1]), best[1]
        (state, best), (invalid, history) = call_loop(
            functools.partial(lax.scan, step), (state, best), keys[1:]
        )
        if plan:
            states, infos = history
            kernel = tuner.follow(plan, kernel, kernel, states, infos, jnp.ones(num_steps, bool))
        return (kernel, state, best), (_energy_at(energy, state.position), invalid.any())

    best = _energy_at(energy, state.position), state.position
    started = jnp.isfinite(jnp.array([best[0], *find_field(state, "logdensity")])).all()
    (_, _, best), (trace, invalid) = lax.scan(level, (kernel, state, best), (level_keys, betas))
    return best[1], trace, started, invalid.any()


def _typical_change(keys: Array, energy: Target, starts: PyTree, kernel: Any) -> Array:
    """The median size of the changes in energy, when nearly every move is accepted."""
    target = _at(energy, 1e-20)

    def wander(key: Array, start: PyTree) -> Array:
        def step(state: Any, key: Array) -> tuple[Any, Array]:
            return kernel.step(key, target, state)[0], _energy_at(energy, state.position)

        keys = noise.fold_in(key, jnp.arange(_PILOT_STEPS + 1))
        return jnp.diff(lax.scan(step, kernel.init(keys[0], target, start), keys[1:])[1])

    changes = jnp.abs(jax.vmap(wander)(keys, starts))
    typical = jnp.nanmedian(jnp.where(changes > 0, changes, jnp.nan))
    return jnp.where(jnp.isfinite(typical), typical, 1)


def _report(
    key: Array, result: Minimum, invalid: Array, kernel: Any, energy: Target, starts: PyTree
) -> None:
    if result.status == Status.BAD_START:
        # Outside `jit`, a kernel that has a complaint of its own will raise it.
        kernel.init(key, _at(energy, 1 / result.temperatures[-1]), take(starts, 0))
        raise ValueError(
            "The energy is not finite at position, or the kernel cannot start there. "
            "Start at a state that has finite energy and meets the constraints."
        )
    if result.status == Status.UNRELIABLE and invalid:
        warn("Moves were rejected because the energy was NaN or -inf. Use +inf to forbid a state.")
    elif result.status == Status.UNRELIABLE:
        warn("The energy never changed. Start from a higher temperature, or use other moves.")
