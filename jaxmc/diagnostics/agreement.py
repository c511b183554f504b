"""Whether chains agree with each other: R-hat, plain and nested."""

import dataclasses
from typing import Any

import numpy as np

from jaxmc.core.batch import by_member
from jaxmc.core.checks import as_count, check_fraction
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import PyTree, take
from jaxmc.diagnostics import layout
from jaxmc.diagnostics.arrays import AnyArray, namespace, normal_scores
from jaxmc.diagnostics.layout import Draws


@entry_point
@by_member
def rhat(draws: Any, *, walkers: bool = False) -> PyTree:
    """The rank-normalised split R-hat of each parameter. Trust a run only below about 1.01.

    With W the mean variance within half chains of N draws and B the variance of their means,
    R̂ = √((N − 1)/N + B/W). The result is the larger of R̂ for the normal scores of x and of
    |x − median| (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021).

    Args:
        draws: A `Result`, or an array or pytree with the leading axes (chain, draw).
        walkers: The axes are (chain, draw, walker). The scores are averaged over each ensemble,
            which counts as one chain. A lone ensemble is judged by its two halves.

    Returns:
        A pytree shaped like one draw. It is NaN for a constant or non-finite parameter, for fewer
        than four draws, and for one plain chain.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(2, 1000))
        >>> jaxmc.diagnostics.rhat(np.stack([x, x + [[0], [3]]], axis=-1)).round(1)
        array([1. , 1.7])
    """
    return layout.as_draws(draws, walkers).map(lambda x: layout.where_meaningful(x, rank_rhat(x)))


@entry_point
@by_member
def nested_rhat(draws: Any, num_superchains: int, *, walkers: bool = False) -> PyTree:
    """R-hat for many short chains, down to one draw each.

    Consecutive chains form a superchain. Its chains must share one start, and different
    superchains must have dispersed starts. With B the variance of the superchain means and W the
    mean of (variance between chains + variance within chains) over superchains, R̂ = √(1 + B/W)
    (Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman, 2024).

    Args:
        draws: A `Result`, or an array or pytree with the leading axes (chain, draw).
        num_superchains: At least 2, and a divisor of the number of chains. For a `Result` whose
            own `num_superchains` is set, pass that, and its chains are grouped by their starts.
        walkers: The axes are (chain, draw, walker), and each ensemble's average is one chain.

    Returns:
        A pytree shaped like one draw, to compare with `nested_rhat_threshold`.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(256, 1))
        >>> threshold = jaxmc.diagnostics.nested_rhat_threshold(x, 8)
        >>> bool(jaxmc.diagnostics.nested_rhat(x, 8) < threshold)
        True
    """
    chains, num_superchains = _as_superchains(draws, num_superchains, walkers)

    def statistic(block: AnyArray) -> AnyArray:
        between_superchains, _, within = _nested_variances(block, num_superchains)
        return layout.where_meaningful(block, (1 + between_superchains / within) ** 0.5)

    return chains.map(statistic)


@entry_point
@by_member
def nested_rhat_threshold(
    draws: Any,
    num_superchains: int,
    *,
    false_alarm: float = 0.01,
    tolerance: float = 1e-4,
    walkers: bool = False,
) -> PyTree:
    """The value above which `nested_rhat` shows that the chains remember their starts.

    The threshold is √(1 + F·b/(M·W) + tolerance), with M chains in a superchain and b the
    variance between them. For one draw a chain b = W, and F = 1 gives the usual
    √(1 + 1/M + tolerance), which converged chains exceed nearly half of the time. So F is instead
    a quantile of Fisher's distribution, corrected for the number of parameters. With M = 1 the
    threshold is 1.01.

    Args:
        draws: As for `nested_rhat`.
        num_superchains: As for `nested_rhat`.
        false_alarm: The chance that any parameter of converged chains exceeds its threshold, if
            the chain means are near normal.
        tolerance: The share of the variance that the starts may still explain.
        walkers: As for `nested_rhat`.

    Returns:
        A pytree shaped like one draw.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(256, 1))
        >>> jaxmc.diagnostics.nested_rhat_threshold(x, 8).round(2)
        np.float64(1.04)
    """
    from scipy.special import fdtri

    chains, num_superchains = _as_superchains(draws, num_superchains, walkers)
    check_fraction("false_alarm", false_alarm)
    if not tolerance >= 0:
        raise ValueError(f"tolerance must not be negative, but it is {tolerance}.")
    group = chains.num_chains // num_superchains
    if group == 1:
        return chains.map(lambda x: namespace(x).full(len(x), 1.01, x.dtype))
    level = 1 - false_alarm / max(chains.num_parameters, 1)
    quantile = float(fdtri(num_superchains - 1, chains.num_chains - num_superchains, level))

    def statistic(block: AnyArray) -> AnyArray:
        _, between_chains, within = _nested_variances(block, num_superchains)
        return (1 + quantile * between_chains / (group * within) + tolerance) ** 0.5

    return chains.map(statistic)


def rank_rhat(block: AnyArray, scores: AnyArray = None, ordered: AnyArray = None) -> AnyArray:
    """R-hat of a block. Pass the normal scores of its halves and its sorted rows, if at hand."""
    xp = namespace(block)
    _, num_chains, length, num_walkers = block.shape
    if length < 4 or num_chains == num_walkers == 1:
        return layout.undefined(block)
    split = layout.halves(block)
    if ordered is None or length % 2:
        ordered = xp.sort(layout.pooled(split), axis=1)
    middle = ordered.shape[1] // 2
    median = (ordered[:, middle - 1] + ordered[:, middle]) / 2
    location = _plain_rhat(normal_scores(split) if scores is None else scores)
    scale = _plain_rhat(normal_scores(abs(split - median[:, None, None, None])))
    return xp.fmax(location, scale)


def _plain_rhat(block: AnyArray) -> AnyArray:
    series = layout.walker_mean(block)
    length = series.shape[-1]
    within = series.var(axis=-1, ddof=1).mean(axis=-1)
    between = series.mean(axis=-1).var(axis=-1, ddof=1)
    return ((length - 1) / length + between / within) ** 0.5


def _nested_variances(block: AnyArray, num_superchains: int) -> tuple[AnyArray, ...]:
    """The variance between superchains, between the chains of one, and in all within one."""

    def spread(x: AnyArray) -> AnyArray:
        return x.var(axis=-1, ddof=min(1, x.shape[-1] - 1))

    series = layout.walker_mean(block)
    series = (series - series[:, :1, :1]).reshape(len(block), num_superchains, -1, block.shape[2])
    means = series.mean(axis=-1)
    between_chains = spread(means).mean(axis=-1)
    within = between_chains + spread(series).mean(axis=(1, 2))
    if series.shape[2:] == (1, 1):
        within = within * np.nan
    return spread(means.mean(axis=-1)), between_chains, within


def _as_superchains(draws: Any, num_superchains: int, walkers: bool) -> tuple[Draws, int]:
    """The chains, in an order that makes each superchain consecutive."""
    chains = layout.as_draws(draws, walkers)
    num_superchains = as_count("num_superchains", num_superchains, 2)
    if (own := getattr(draws, "num_superchains", None)) is not None:
        if num_superchains != own:
            raise ValueError(f"This Result has {own} superchains, not {num_superchains}.")
        # `sample` deals its starts out in turn.
        order = np.arange(chains.num_chains // own * own).reshape(-1, own).T.ravel()
        chains = dataclasses.replace(chains, tree=take(chains.tree, order), num_chains=len(order))
    if chains.num_chains % num_superchains:
        raise ValueError(
            f"num_superchains must divide the number of chains, {chains.num_chains}, "
            f"but it is {num_superchains}."
        )
    return chains, num_superchains
