"""One set of formulas for two array libraries.

Concrete input is judged in float64 NumPy, which compiles nothing and does not depend on JAX's
x64 setting. Traced input is judged in `jax.numpy`. The few operations that the two spell
differently are here.
"""

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._compiler import is_concrete

AnyArray: TypeAlias = Any


def namespace(*arrays: Any) -> Any:
    """`numpy` if every array is concrete, and `jax.numpy` otherwise."""
    return np if is_concrete(arrays) else jnp


def as_float(x: Any) -> AnyArray:
    """A float64 NumPy array, or a traced array of at least float32."""
    if is_concrete(x):
        return np.asarray(x, np.float64)
    x = jnp.asarray(x)
    return x.astype(jnp.promote_types(jnp.result_type(x, float), jnp.float32))


def frozen(tree: Any) -> Any:
    """The same values with no derivatives. NumPy's arrays stay NumPy's."""
    return tree if is_concrete(tree) else jax.lax.stop_gradient(tree)


def largest(x: AnyArray, count: int) -> AnyArray:
    """So many of the largest entries along the last axis, in descending order."""
    if is_concrete(x):
        return -np.sort(np.partition(-np.asarray(x), count - 1)[..., :count])
    return jax.lax.top_k(x, count)[0]


def running_max(x: AnyArray) -> AnyArray:
    """The cumulative maximum along the last axis."""
    if is_concrete(x):
        return np.maximum.accumulate(x, axis=-1)
    return jax.lax.cummax(x, axis=x.ndim - 1)


def at_index(x: AnyArray, index: AnyArray) -> AnyArray:
    """One entry of each row, along the last axis."""
    return namespace(x, index).take_along_axis(x, index[..., None], axis=-1)[..., 0]


def first_true(flags: AnyArray) -> AnyArray:
    """The index of the first true flag along the last axis, or the last index if there is none."""
    return namespace(flags).where(flags.any(axis=-1), flags.argmax(axis=-1), flags.shape[-1] - 1)


def normal_scores(x: AnyArray) -> AnyArray:
    """Φ⁻¹((r − ⅜)/(S + ¼)) for the rank r among the S entries that share a leading index.

    Ties, which every Metropolis chain has, get their average rank.
    """
    rows = x.reshape(len(x), -1)
    table = _score_table(rows.shape[1])
    return (_host_scores if is_concrete(x) else _traced_scores)(rows, table).reshape(x.shape)


def _host_scores(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    count, size = rows.shape
    order = (rows.argsort(axis=1) + size * np.arange(count)[:, None]).ravel()
    ordered, scores = rows.ravel()[order], np.tile(table[::2], count)
    # Only the runs of ties are visited, since most rows have few.
    tied = np.append(False, ordered[1:] == ordered[:-1])
    tied[::size] = False
    first, last = np.flatnonzero(np.diff(tied, append=False)).reshape(-1, 2).T
    shared = table[first % size + last % size]
    scores[first], scores[tied] = shared, np.repeat(shared, last - first)
    result = np.empty(rows.size)
    result[order] = scores
    return result


def _traced_scores(rows: AnyArray, table: np.ndarray) -> AnyArray:
    size = rows.shape[1]
    index = jnp.broadcast_to(jnp.arange(size, dtype=np.int32), rows.shape)
    ordered, order = jax.lax.sort_key_val(rows, index)
    steps = ordered[:, 1:] != ordered[:, :-1]
    first = running_max(jnp.pad(steps, ((0, 0), (1, 0))) * index)
    last_from_end = running_max(jnp.pad(steps[:, ::-1], ((0, 0), (1, 0))) * index)[:, ::-1]
    scores = jnp.asarray(table, rows.dtype)[first + (size - 1 - last_from_end)]
    return jnp.put_along_axis(rows, order, scores, axis=-1, inplace=False)


def _score_table(size: int) -> np.ndarray:
    """The scores of the ranks 1, 1½, 2, …, size. Small tables are kept for the next block."""
    return (_scores if size <= 2**17 else _scores.__wrapped__)(size)


@functools.lru_cache(maxsize=2)
def _scores(size: int) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def sorted_quantile(ordered: AnyArray, probability: float) -> AnyArray:
    """The linearly interpolated quantile of rows that are sorted along the last axis."""
    size = ordered.shape[-1]
    place = size * probability + (1 - probability)
    above = int(np.clip(place, 1, max(size - 1, 1)))
    share = float(np.clip(place - above, 0, 1))
    value = (1 - share) * ordered[..., above - 1] + share * ordered[..., min(above, size - 1)]
    # Among ties, rounding could leave the range of the draws.
    return namespace(ordered).clip(value, ordered[..., 0], ordered[..., -1])


def autocovariance(series: AnyArray) -> AnyArray:
    """Autocovariances by FFT, averaged over chains: (..., chain, draw) to (..., lag).

    The series must be centred already. The divisor is the number of draws at every lag.
    """
    from scipy.fft import next_fast_len

    xp = namespace(series)
    length = series.shape[-1]
    padded = next_fast_len(2 * length, real=True)
    spectrum = xp.fft.rfft(series, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=-2)
    return xp.fft.irfft(power, padded)[..., :length] / length
