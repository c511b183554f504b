"""Whether the chains have forgotten their starts, and how much of them to discard."""

import functools
from typing import Any

import jax
import numpy as np

from jaxmc.core.batch import by_member
from jaxmc.core.devices import entry_point
from jaxmc.core.errors import warn
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.core.status import is_usable
from jaxmc.diagnostics import layout
from jaxmc.diagnostics.arrays import normal_scores
from jaxmc.diagnostics.precision import MIN_DRAWS, mean_ess

_NUM_CUTS = 64
_MIN_BATCHES = 8
_MAX_BATCHES = 1024
_BATCH_TIMES = 6
_MIN_KEPT_ESS = 20


class Stationarity(Struct):
    """The outcome of `stationarity_test`, as pytrees shaped like one draw.

    Attributes:
        statistic: The largest gap between the early and the late empirical CDF.
        pvalue: The chance of so large a gap in stationary chains, for each parameter by itself.

    Examples:
        >>> float(jaxmc.diagnostics.stationarity_test(np.arange(100.0)).statistic)
        1.0
    """

    statistic: PyTree
    pvalue: PyTree


@entry_point
@by_member
def stationarity_test(draws: Any, *, first: float = 0.5, walkers: bool = False) -> Stationarity:
    """A two-sample Kolmogorov-Smirnov test of the start of the chains against their last half.

    Putting effective sizes into Kolmogorov's law is not enough, because correlation also makes
    the gap between the two CDFs smoother than a Brownian bridge. So the law of the largest gap is
    that of a Gaussian process at 64 quantiles, whose covariance comes from batches of 6τ draws in
    the last half, with Student's allowance for their number.

    Chains that are stuck apart but steady pass: see `check_mixing`. Chains shorter than about 30τ
    in all are rejected too often, since their wandering looks like drift.

    Args:
        draws: A concrete `Result`, array or pytree with the leading axes (chain, draw).
        first: The early part's share of each chain, at most 0.5. A smaller one is more sensitive
            to a brief transient.
        walkers: The axes are (chain, draw, walker). A batch holds all walkers.

    Returns:
        The statistic and p-value of each parameter. They are NaN for a constant or non-finite
        parameter, and for fewer than 20 draws a chain.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(4, 1000)) + np.linspace(0, 1, 1000)
        >>> bool(jaxmc.diagnostics.stationarity_test(x).pvalue < 0.001)
        True
    """
    chains = layout.as_draws(draws, walkers)
    chains.require_concrete("stationarity_test")
    if not 0 < first <= 0.5:
        raise ValueError(f"first must be above 0 and at most 0.5, but it is {first}.")

    def statistic(block: np.ndarray) -> tuple[np.ndarray, ...]:
        if chains.num_draws < 2 * MIN_DRAWS:
            return layout.undefined(block), layout.undefined(block)
        early = block[:, :, : max(1, int(first * chains.num_draws))]
        late = block[:, :, -(chains.num_draws // 2) :]
        # In an antithetic chain the spread mixes more slowly than the location.
        scores = normal_scores(late)
        sizes = [mean_ess(layout.walker_mean(x)[..., None]) for x in (scores, abs(scores))]
        times = chains.num_chains * late.shape[2] / np.fmin(*sizes)
        results = np.array([_compare(*row) for row in zip(early, late, times, strict=True)])
        return tuple(layout.where_meaningful(block, results).T)

    return Stationarity(*chains.map(statistic))


@entry_point
@by_member
def burn_in(draws: Any, *, walkers: bool = False) -> int:
    """A suggested number of draws to discard from the start of every chain.

    It is the d ≤ N/2 that minimises var(x[d:])/(N − d), the marginal standard error rule of White
    (1997). The rule is applied to the pooled draws, and to their mean over chains, which shows a
    small shared bias. The result is the largest d of any parameter.

    Args:
        draws: A concrete `Result`, array or pytree with the leading axes (chain, draw).
        walkers: The axes are (chain, draw, walker).

    Returns:
        The count. Constant parameters are ignored. For a run that failed inside `jit`, it is all.

    Raises:
        ValueError: If no count has a meaning: the draws are all constant, not finite or too few.

    Warns:
        SamplingWarning: If the chains have not settled by their middle.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> x[:, :100] += 10
        >>> round(jaxmc.diagnostics.burn_in(x), -2)
        100
    """
    chains = layout.as_draws(draws, walkers)
    chains.require_concrete("burn_in")
    if chains.run is not None and not is_usable(chains.run._status):  # so as to spoil no batch
        warn("The run failed, so all its draws must be discarded.")
        return chains.num_draws
    if names := chains.describe(chains.map(lambda x: ~np.isfinite(layout.pooled(x)).all(axis=1))):
        raise ValueError(f"The draws of {names} are not all finite, so no burn-in can be found.")

    def statistic(block: np.ndarray) -> np.ndarray:
        centred = block - block[:, :1, -1:, :1]
        means, squares = centred.mean(axis=(1, 3)), (centred**2).mean(axis=(1, 3))
        cut = np.maximum(_truncation(means, squares), _truncation(means, means**2))
        return layout.where_meaningful(block, cut)

    cuts = chains.map(statistic)
    if chains.num_draws < 2 * MIN_DRAWS or np.isnan(layout.flatten(cuts)).all():
        raise ValueError(f"burn_in needs chains that move, of at least {2 * MIN_DRAWS} draws.")
    count = int(np.nanmax(layout.flatten(cuts)))
    unsettled = jax.tree.map(
        lambda cut, size: (
            (cut >= chains.num_draws // 2) | (~np.isnan(cut) & ~(size >= _MIN_KEPT_ESS))
        ),
        cuts,
        chains.map(lambda x: mean_ess(layout.walker_mean(x[:, :, count:])[..., None])),
    )
    if names := chains.describe(unsettled):
        warn(
            f"The draws of {names} have not settled, so discarding {count} is not enough. "
            "Run the chains for longer."
        )
    return count


def _truncation(means: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """White's cut, from the first two moments at each step."""
    length = means.shape[1]
    kept = np.arange(1, length + 1)
    mean, square = (np.cumsum(x[:, ::-1], axis=1) / kept for x in (means, squares))
    return ((square - mean**2) / kept)[:, ::-1][:, : length // 2 + 1].argmin(axis=1)


def _compare(early: np.ndarray, late: np.ndarray, time: float) -> tuple[float, float]:
    """The statistic and p-value of one parameter, from arrays (chain, draw, walker)."""
    first, last = np.sort(early, axis=None), np.sort(late, axis=None)
    both = np.sort(np.concatenate([first, last]))
    gaps = abs(
        first.searchsorted(both, "right") / first.size
        - last.searchsorted(both, "right") / last.size
    )
    places = (np.arange(0.5, _NUM_CUTS) / _NUM_CUTS * both.size).astype(int)

    num_chains, length, _ = late.shape
    wanted = length / (_BATCH_TIMES * max(1.0, time))
    count = int(max(min(wanted, _MAX_BATCHES / num_chains), np.ceil(_MIN_BATCHES / num_chains)))
    batches = late[:, length % count :].reshape(num_chains * count, -1)
    cells = both[places].searchsorted(batches) + (_NUM_CUTS + 1) * np.arange(len(batches))[:, None]
    counts = np.bincount(cells.ravel(), minlength=len(batches) * (_NUM_CUTS + 1))
    cdfs = counts.reshape(len(batches), -1).cumsum(axis=1)[:, :-1] / batches.shape[1]
    scale = batches.shape[1] * (1 / first.size + 1 / last.size) / (len(batches) - 1)
    deviations = (cdfs - cdfs.mean(axis=0)) * scale**0.5
    return gaps.max(), _tail(gaps[places].max(), deviations)


def _tail(gap: float, deviations: np.ndarray) -> float:
    """P(max |ξ·deviations| ≥ gap) for a multivariate Student's ξ.

    The length of ξ is integrated exactly, and its direction over a fixed set.
    """
    from scipy.special import fdtrc

    if gap == 0:
        return 1.0
    factor = np.linalg.qr(deviations, mode="r")
    rank = len(factor)
    directions = _normals()[:, :rank]
    heights = abs(directions @ factor).max(axis=1) / np.linalg.norm(directions, axis=1)
    return fdtrc(rank, len(deviations) - 1, (gap / heights) ** 2 / rank).mean()


@functools.cache
def _normals() -> np.ndarray:
    return np.random.default_rng(0).standard_normal((1024, _NUM_CUTS))
