"""A basis in which coupled coordinates, such as a time series or a field, act as if independent.

Given the scales, their precision is a sum of a few fixed matrices whose weights the scales set: the
prior's and the data's, say. Some basis makes any two such sums diagonal at once. If there are two
matrices, or they commute, it then makes every sum diagonal.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adapt.funnels.draws import BATCH, Draws, finite
from jaxmc.adapt.metric_fit import largest_rank
from jaxmc.core.products import matmul

# The second sum is taken down the necks, where an error in the basis does most harm. Each scale
# moves less than the one before, so that it breaks only the ties which that one leaves.
_DEPTH, _NEXT_MOVE = 3.0, 0.2


def num_batches(dim: int) -> int:
    """Two Hessians by finite differences take 2d + 2 gradients."""
    return -(-2 * (dim + 1) // BATCH)


def points(draws: Draws, scales: Array, rates: Array, batch: Array) -> Array:
    dim, dtype = len(draws.mean), draws.mean.dtype
    moves = jnp.sign(rates) * _DEPTH / jnp.maximum(abs(rates), 1)
    moves *= (_NEXT_MOVE ** np.arange(len(rates))).astype(dtype)
    move = matmul(moves, scales) * draws.spread
    index = batch * BATCH + jnp.arange(BATCH)[:, None]
    axes = index % (dim + 1) == jnp.arange(1, dim + 1)
    return draws.mean + (index > dim) * move + axes * _shift(dtype) * draws.width


def find_basis(draws: Draws, scales: Array, gradients: Array) -> tuple[Array, Array, Array]:
    """The modes as rows, each of unit width, and the inverse, from the gradients at all `points`.

    The basis also acts as a dense metric. So we return, too, the log of the ratio of widths that it
    removes and that a metric of limited rank would have left.
    """
    dim, dtype, width = len(draws.mean), draws.mean.dtype, draws.width
    found, eye = gradients[: 2 * (dim + 1)].reshape(2, dim + 1, dim), jnp.eye(dim, dtype=dtype)
    fixed = scales.sum(0)
    pairs = (1 - fixed)[:, None] * (1 - fixed)
    curvatures = finite((found[:, :1] - found[:, 1:]) * width / _shift(dtype))
    here, there = (curvatures + curvatures.mT) / 2 * pairs + eye * fixed

    # Symmetric roots, and eigenvalues that keep the scales apart, leave the scales where they are.
    values, vectors = jnp.linalg.eigh(here, symmetrize_input=False)
    roots = jnp.sqrt(jnp.maximum(abs(values), jnp.finfo(dtype).eps ** 0.75 * abs(values).max()))
    whiten, color = matmul(vectors / roots, vectors.T), matmul(vectors * roots, vectors.T)
    change = matmul(whiten, matmul(there - here, whiten)) * pairs
    beyond = fixed * (1 + abs(change).sum(1).max()) * (1 + jnp.cumsum(fixed))
    turn = jnp.linalg.eigh(change + eye * beyond)[1]
    turn = turn[:, jnp.argsort(jnp.argsort(fixed))]
    basis, inverse = matmul(turn.T, whiten) * width, matmul(color, turn) / width[:, None]

    gain, rank = jnp.zeros((), dtype), largest_rank(dim, True)
    if rank < dim:
        logs = jnp.sort(jnp.log(roots))
        gain = jnp.maximum((logs[-rank - 1 :] - logs[: rank + 1]).min() - jnp.log(2), 0)
    return basis * pairs + eye * fixed, inverse * pairs + eye * fixed, gain


def _shift(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).eps) ** 0.2
