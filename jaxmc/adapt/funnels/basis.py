"""A dense basis in which coupled coordinates, such as crossed effects, act as if independent.

Given the scales, their precision is a sum of a few fixed matrices whose weights the scales set: the
prior's and the data's, say. Some basis makes any two such sums diagonal at once. If there are two
matrices, or they commute, it then makes every sum diagonal.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adapt.funnels.draws import Draws
from jaxmc.adapt.funnels.hyperparameters import Roles
from jaxmc.core.products import matmul

# The second sum is taken down the necks, where an error in the basis does most harm. Each scale
# moves less than the one before, so that it breaks only the ties which that one leaves.
_DEPTH, _NEXT_MOVE = 3.0, 0.2


def down_the_necks(draws: Draws, roles: Roles) -> Array:
    moves = jnp.sign(roles.rates) * _DEPTH / jnp.maximum(abs(roles.rates), 1)
    moves *= (_NEXT_MOVE ** np.arange(len(moves))).astype(moves.dtype)
    return draws.typical + matmul(moves, roles.scales) * draws.spread


def find_basis(precisions: Array, fixed: Array, width: Array) -> tuple[Array, Array]:
    """The modes as rows, each of unit width, and the inverse. They spare the `fixed` coordinates.

    The two `precisions` are those at the typical draw and down the necks, in units of the widths.
    """
    fixed = fixed.astype(width.dtype)
    eye, pairs = jnp.eye(len(width), dtype=width.dtype), (1 - fixed)[:, None] * (1 - fixed)
    here, there = (precisions + precisions.mT) / 2 * pairs + eye * fixed

    # Symmetric roots, and eigenvalues that keep them apart, leave fixed coordinates where they are.
    values, vectors = jnp.linalg.eigh(here, symmetrize_input=False)
    least = jnp.finfo(width.dtype).eps ** 0.75 * abs(values).max()
    roots = jnp.sqrt(jnp.maximum(abs(values), least))
    whiten, color = matmul(vectors / roots, vectors.T), matmul(vectors * roots, vectors.T)
    change = matmul(whiten, matmul(there - here, whiten)) * pairs
    beyond = fixed * (1 + abs(change).sum(1).max()) * (1 + jnp.cumsum(fixed))
    turn = jnp.linalg.eigh(change + eye * beyond)[1]
    turn = turn[:, jnp.argsort(jnp.argsort(fixed)).astype(jnp.uint32)]
    basis, inverse = matmul(turn.T, whiten) * width, matmul(color, turn) / width[:, None]
    return basis * pairs + eye * fixed, inverse * pairs + eye * fixed
