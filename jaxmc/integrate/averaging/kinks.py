"""Guard the derivatives of an average of independent draws against what autodiff misses."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._compiler import is_tracing
from jaxmc.core.frozen import as_real
from jaxmc.core.moments import flatten
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.diagnostics import jumps
from jaxmc.integrate.averaging.blocks import Index, Source

_MOST_LEAVES = 8  # that are judged apart
_JUMP = (
    "A parameter moves a jump relative to the draws, such as an indicator, a discrete draw or an "
    "edge of the support. Autodiff misses the mass that crosses it, so the derivative of each "
    "output that jumps is NaN. Use diff.finite_difference, or diff.hybrid for discrete draws."
)


def guard(
    value: PyTree, source: Source, groups: int, size: int, other: PyTree = None
) -> tuple[PyTree, PyTree]:
    """The value and `other`, with NaN for a derivative across a moving jump or kink.

    The source has so many groups of `size` draws. It returns a pytree like the value, and then what
    every leaf of the value depends on, such as weights. `other` depends on the latter alone.
    """
    if not is_tracing():
        return value, other
    n = groups * size
    size = min(size, (2**31 - 1) // groups)
    # The first points of a design may all lie in one corner.
    chosen = np.random.default_rng(0).choice(groups * size, jumps.num_searched(n), replace=False)
    places = np.stack(np.divmod(chosen, groups), 1).astype(np.int32)
    own, common = jumps.guard_simulation(_OneDraw(source), places, float(n), _JUMP)
    leaves, structure = jax.tree.flatten(value)
    leaves = [jumps.guarded(x, own[i % len(own)] + common) for i, x in enumerate(leaves)]
    return jax.tree.unflatten(structure, leaves), jumps.guarded(other, common)


class _OneDraw(Struct):
    source: Source

    @jax.jit
    def __call__(self, place: Any) -> tuple[list[Any], Any]:
        value, *rest = self.source(place[1], Index.of_block(place[0], 1))
        leaves = jax.tree.leaves(as_real(value))
        common = flatten(as_real([jnp.zeros(0), rest]))
        return leaves if len(leaves) <= _MOST_LEAVES else [flatten(leaves)], common
