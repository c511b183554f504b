"""Guard the derivatives of a sequential run against the jumps that its parameters move."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import is_tracing, noise
from jaxmc.core.closures import closure_converted
from jaxmc.core.frozen import as_real
from jaxmc.core.moments import flatten
from jaxmc.core.pytree import PyTree, Struct, cast_like, take
from jaxmc.diagnostics import jumps
from jaxmc.smc.model import Process

_NUM_PATHS, _NUM_STEPS = 256, 8
_JUMP = (
    "A parameter moves a jump in the particles, their weights or f, as a discrete draw or a "
    "threshold does. Autodiff misses the mass that crosses it, so the derivative is NaN. Give a "
    "StateSpace model log_initial and log_transition, or move the parameter into smooth weights."
)


def guard(result: Any, key: Array, model: Process, inputs: PyTree, f: Any) -> Any:
    """The `Run`, with NaN for a derivative across a moving jump or kink.

    We search short paths that are never resampled, with inputs from all over the run.
    """
    if not is_tracing():
        return result
    length, like = len(jax.tree.leaves(inputs)[0]), take(result.particles, 0)
    inputs = take(inputs, np.unique(np.linspace(0, length - 1, _NUM_STEPS).astype(int)))
    words, index = noise.key_words(jax.random.clone(key)), np.zeros((), np.int32)
    like = lax.stop_gradient(like)
    # As leaves, the values in the model's closures can be held still too.
    held = lax.stop_gradient(closure_converted(_Drawn(model, words, inputs, like), index))
    paths = _Replayed(model, words, inputs, like, held, f)
    draws = np.arange(_NUM_PATHS, dtype=np.int32)
    common, own = jumps.guard_simulation(paths, draws, float(_NUM_PATHS), _JUMP)
    return jumps.guarded(result.replace(means=jumps.guarded(result.means, own)), common)


class _Drawn(Struct):
    """The first particle of a path, and the later ones."""

    model: Process
    words: Array
    inputs: PyTree
    like: PyTree

    def keys(self, index: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(noise.from_words(self.words), index)
        keys = jax.random.split(key, 1 + len(jax.tree.leaves(self.inputs)[0]))
        return keys[0], keys[1:]

    @jax.jit
    def __call__(self, index: Array) -> Any:
        def step(particle: PyTree, entry: Any) -> tuple[PyTree, PyTree]:
            moved = cast_like(self.model.advance(entry[0], particle, entry[1])[0], particle)
            return moved, moved

        key, keys = self.keys(index)
        first = cast_like(self.model.start(key)[0], self.like)
        return first, lax.scan(step, first, (keys, self.inputs))[1]


class _Replayed(_Drawn):
    """A path's particles and log weights, and f along it, as autodiff sees them change."""

    held: Any
    f: Any

    @jax.jit
    def __call__(self, index: Array) -> Any:
        def step(particle: PyTree, entry: Any) -> tuple[PyTree, PyTree]:
            key, data, held = entry
            moved, log_weight = self.model.readvance(key, particle, data, held)
            moved = cast_like(moved, particle)
            shown = None if self.f is None else self.f(moved)
            return moved, (_entries((moved, log_weight)), _entries(shown))

        (key, keys), (held_first, held_later) = self.keys(index), self.held(index)
        first, log_weight = self.model.restart(key, held_first)
        first = cast_like(first, self.like)
        common, own = lax.scan(step, first, (keys, self.inputs, held_later))[1]
        return _entries((first, log_weight, common)), own


def _entries(tree: PyTree) -> Array:
    """The real numbers of a pytree, which may hold keys or complex numbers too."""
    leaves = map(jnp.asarray, jax.tree.leaves(tree))
    numbers = [jnp.real(x) for x in leaves if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)]
    return flatten(as_real([jnp.zeros(0), numbers]))
