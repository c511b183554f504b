"""A posterior over many rows of data, estimated from a few of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmc.core.checks import as_size, check_callable
from jaxmc.core.devices import is_split
from jaxmc.core.fixed import as_density
from jaxmc.core.products import matmul
from jaxmc.core.pytree import PyTree, named_leaves, static
from jaxmc.core.target import Estimated, Target, as_level


class Table(NamedTuple):
    """Draws half of a batch uniformly, and half in proportion to the rows' influence.

    `rows` is as long as the data, and lists each row in that proportion. `weights` undo the bias.
    """

    rows: Array
    weights: Array

    @staticmethod
    def of(shares: Array) -> "Table":
        """From shares that add up to 1. Any list is valid, so rounding does no harm."""
        total = len(shares)
        ends = jnp.round(jnp.cumsum(shares) * total).astype(jnp.int32)
        rows = jnp.cumsum(jnp.zeros(total, jnp.int32).at[ends[:-1]].add(1, mode="drop"))
        return Table(rows, 2 / (1 + jnp.bincount(rows, length=total).astype(shares.dtype)))

    def choose(self, places: Any, listed: Any) -> tuple[Array, Array]:
        """Rows and their weights, from uniform places and fair coins."""
        chosen = jnp.where(listed, self.rows[places], places)
        return chosen, self.weights[chosen]


class Anchor(NamedTuple):
    """A flat position, the gradient and any Hessian of all rows there, and a rough metric."""

    vector: Array
    gradient: Array
    hessian: Array | None
    metric: Any
    table: Table | None


class Minibatch(Estimated):
    """The target logprior(x) + ∑ loglikelihood(x, row), for rows too many to visit at each step.

    `sample` first finds a mode, and starts the chains there. From each row it then subtracts its
    Taylor expansion about the mode, whose sum over all rows is known, so that a batch has only the
    remainder to estimate (Baker, Fearnhead, Fox and Nemeth 2017). The expansion is of second order
    for up to 1,024 parameters and 2³¹ parameters times rows, and otherwise of first. Rows with
    much influence, such as the few that have some rare feature, are drawn more and count less.

    The kernel is `mcmc.Underdamped(adjusted=False)`, which is the default, or `mcmc.Langevin`. An
    unset step size is tuned until the variance is up to 3% too large. `info.inflation` estimates
    that share, and `sample` warns if it passes 20%.

    Args:
        logprior: `logprior(position)` returns a scalar.
        loglikelihood: `loglikelihood(position, row)` returns a scalar for one row.
        data: A pytree of arrays whose leading axes count the rows.
        batch_size: The rows in a batch, drawn with replacement. A step reads two batches.
        constraints: As for `Target`.

    Examples:
        >>> rows = np.random.default_rng(0).normal(3.0, 1.0, 100_000)
        >>> target = jaxmc.Minibatch(lambda x: 0.0, lambda x, y: -(y - x) ** 2 / 2, rows, 32)
        >>> result = jaxmc.sample(jax.random.key(0), target, 0.0)
        >>> round(float(result.draws.mean()), 2), round(float(result.draws.std()), 3)
        (3.0, 0.003)
    """

    _loglikelihood: Callable[..., Any]
    _anchor: Anchor | None
    batch_size: int = static()

    _refusal = (
        "A Minibatch gives only noisy gradients, and this needs the exact density. Use "
        "jaxmc.sample with mcmc.Underdamped(adjusted=False) or mcmc.Langevin, or write a Target "
        "that sums over all rows."
    )

    def __init__(
        self,
        logprior: Callable[..., Any],
        loglikelihood: Callable[..., Any],
        data: PyTree,
        batch_size: int,
        *,
        constraints: PyTree = None,
    ) -> None:
        check_callable("logprior", logprior)
        check_callable("loglikelihood", loglikelihood)
        num_rows, batch_size = _count_rows(data), as_size("batch_size", batch_size)
        if batch_size > num_rows:
            raise ValueError(
                f"batch_size is {batch_size:,}, but data has only {num_rows:,} rows. Lower it, or "
                "write a Target that sums over all rows."
            )
        Target.__init__(self, logprior, data, constraints=constraints)
        self._set(_loglikelihood=as_density(loglikelihood), _anchor=None, batch_size=batch_size)

    @property
    def _num_rows(self) -> int:
        return len(jax.tree.leaves(self.args)[0])

    def _log_prior(self, position: PyTree) -> Array:
        return as_level("logprior", self.logdensity(position))

    def _terms(self, position: PyTree, rows: PyTree) -> Array:
        """The log likelihood of each of some rows."""
        return jax.vmap(lambda x: as_level("loglikelihood", self._loglikelihood(position, x)))(rows)

    def _drawn(self, key: Array) -> Target:
        if self._anchor is None:
            return self._steady(key)
        draws = jax.random.randint(key, (self.batch_size,), 0, 2 * self._num_rows, jnp.uint32)
        return self._on(*self._anchor.table.choose(draws // 2, draws % 2 == 1))  # type: ignore[union-attr]

    def _steady(self, key: Array) -> Target:
        """A uniform batch. Checkpoints hold a digest of it."""
        return self._on(jax.random.randint(key, (self.batch_size,), 0, self._num_rows, jnp.int32))

    def _on(self, chosen: Any, weights: Array | None = None) -> Target:
        """The estimate from the rows that have these indices."""
        rows = jax.tree.map(lambda x: _rows(jnp.asarray(x), chosen), self.args[0])
        batch = self.replace(
            args=(rows,), _anchor=self._anchor and self._anchor._replace(table=None)
        )
        scale = self._num_rows / len(chosen)
        return Target(_estimate, batch, scale, weights, constraints=self.constraints)


def _rows(column: Array, chosen: Any) -> Array:
    if not is_split(column):
        return column[chosen]
    everywhere = jax.NamedSharding(jax.typeof(column).sharding.mesh, jax.P())
    return column.at[chosen].get(out_sharding=everywhere)


def _estimate(position: PyTree, batch: Minibatch, scale: float, weights: Array | None) -> Array:
    vector, unravel = ravel_pytree(position)

    def total(vector: Array) -> Array:
        terms = batch._terms(unravel(vector), batch.args[0])
        return jnp.sum(terms if weights is None else terms * weights.astype(terms.dtype))

    anchor, value = batch._anchor, total(vector)
    if anchor is None:
        return batch._log_prior(position) + scale * value
    offset, expand = vector - anchor.vector, jax.value_and_grad(total)
    if anchor.hessian is None:
        (level, slope), whole = expand(anchor.vector), anchor.gradient
    else:
        (level, slope), (_, turn) = jax.jvp(expand, (anchor.vector,), (offset,))
        slope, whole = slope + turn / 2, anchor.gradient + matmul(anchor.hessian, offset) / 2
    remainder = value - level - jnp.sum(slope * offset)
    return batch._log_prior(position) + jnp.sum(whole * offset) + scale * remainder


def _count_rows(data: PyTree) -> int:
    leaves = named_leaves(data, "data")
    for name, leaf in leaves:
        if not isinstance(leaf, jax.Array | np.ndarray) or leaf.dtype.kind not in "biufcV":
            raise TypeError(
                f"data must hold arrays of numbers, but {name} is a {type(leaf).__name__}. Convert "
                "a list with np.asarray, and a pandas object with to_numpy()."
            )
    lengths = {leaf.shape[:1] for _, leaf in leaves}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            "Every array in data needs the same leading axis, with an entry for each row, but "
            f"their shapes are {jax.tree.map(np.shape, data)}."
        )
    return as_size("The number of rows", lengths.pop()[0], bytes_each=0)
