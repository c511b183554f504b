"""A start for a model that came with none."""

import contextlib
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import calls, is_concrete, noise
from jaxmc.core.errors import warn
from jaxmc.core.pytree import PyTree, cast_like, is_float, select
from jaxmc.core.target import Target
from jaxmc.core.untraceable import NEEDS_X64, suppress_missing_derivative

_ATTEMPTS, _ATTEMPTS_PER_OCTAVE = 2048, 32


def usable_start(target: Target, origin: PyTree) -> PyTree:
    """The origin, or another point if the log density or its gradient is not finite there."""
    with suppress_missing_derivative():  # which some kernels do not need
        return _search_if_needed(target, origin, True)
    return _search_if_needed(target, origin, False)


def _search_if_needed(target: Target, origin: PyTree, gradient: bool) -> PyTree:
    target, fixed = lax.stop_gradient((target, origin))
    if is_concrete(usable := _is_usable(target, fixed, gradient)) and usable:
        return origin
    if is_concrete(usable) and _needs_x64(target, fixed):
        warn(f"The log density is finite at the start in float64, but not in float32. {NEEDS_X64}")
    return select(usable, origin, _search(target, fixed, gradient))


def _needs_x64(target: Target, position: PyTree) -> bool:
    """Whether a factorisation fails by rounding. Another start would only hide that."""
    if jax.config.jax_enable_x64 or not calls("cholesky", target, position):
        return False
    if _is_usable(target, position, False):
        return False
    # A model's own loop may insist on float32.
    with jax.enable_x64(True), contextlib.suppress(TypeError):
        wide = jax.tree.map(lambda x: x.astype(float) if is_float(x) else x, (target, position))
        return bool(_is_usable(*wide, False))
    return False


@functools.partial(jax.jit, static_argnums=2)
def _is_usable(target: Target, position: PyTree, gradient: bool) -> Array:
    density, free = target.unconstrained(), target.unconstrain(position)
    values = jax.value_and_grad(density)(free) if gradient else density(free)
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves((values, free))]).all()


@functools.partial(jax.jit, static_argnums=2)
def _search(target: Target, origin: PyTree, gradient: bool) -> PyTree:
    """Try points ever further out. The entries of a leaf go together, as bounds on data must."""
    leaves, structure = jax.tree.flatten(target.unconstrain(origin))

    def attempt(carry: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
        count = carry[0]
        moved = []
        for i, leaf in enumerate(leaves):
            key = noise.fold_in(noise.fold_in(jax.random.key(0), count), i)
            side, reach = noise.uniform_at(key, jnp.arange(2), jnp.float32)
            # Some leaves stay near, since what suits a location would overflow as a log scale.
            offset = jnp.sign(side - 0.5) * (jnp.exp2(reach**2 * count / _ATTEMPTS_PER_OCTAVE) - 1)
            jitter = 2 * noise.uniform(key, leaf.shape, jnp.float32) - 1
            moved.append(leaf + (offset + jitter).astype(leaf.dtype))
        position = target.constrain(jax.tree.unflatten(structure, moved))
        position = cast_like(position, origin)
        return count + 1, position, _is_usable(target, position, gradient)

    _, position, found = lax.while_loop(
        lambda carry: ~carry[2] & (carry[0] < _ATTEMPTS),
        attempt,
        (jnp.int32(0), origin, jnp.bool_(False)),
    )
    return select(found, position, origin)
