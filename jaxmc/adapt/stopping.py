"""The rule that ends every warm-up: the chains have forgotten where they were, and do not drift.

Both are tests across the chains, so they sharpen with the number of chains as error bars do. If
a feature keeps a correlation ρ with its past, the bias that is left is of the order of ρ too. A
handful of chains can show no more than that their log densities have stopped rising. That is
enough for them, since they must take so many draws that a start counts for little.
"""

from statistics import NormalDist
from typing import Any

from jax import Array

from jaxmc.adapt import stragglers
from jaxmc.core.dual import library

_AT_REST, LEVEL = 3.0, 1.0  # in the units of `stragglers.rise`: plain climbing, and any sign of it
_MOST_CHAINS = 0.95  # among hundreds, a few always seem to climb
_FALSE_ALARM = 0.05  # of each of the two tests. It costs only one more window.
_FURTHEST = 4.0  # or 27 mean deviations


def judge(history: Any, count: Array, dim: int, span: Any = None) -> tuple[Array, Array]:
    """Whether the chains have forgotten the start of a span, and whether they have not drifted.

    The `history` of a window has `count` rows. A `span` is a pair of vectors for each chain, by
    default its first and last rows.
    """
    xp, levels, vectors = library(history.logdensity), history.logdensity, history.footprint.vector
    if span is None:
        rows = levels[..., None] if vectors is None else vectors
        span = rows[:, 0], rows[:, count - 1]
    memory, drift = _scores(xp.stack(span).astype(levels.dtype))
    limit, two_sided = (NormalDist().inv_cdf(1 - _FALSE_ALARM / n / len(memory)) for n in (1, 2))
    rise = stragglers.rise(levels, count, dim)
    level = (xp.mean(rise < _AT_REST) > _MOST_CHAINS) & (abs(xp.mean(rise)) < LEVEL)
    return ~xp.any(memory > limit), level & ~xp.any(abs(drift) > two_sided)


def _scores(span: Array) -> tuple[Array, Array]:
    """For each coordinate, each square and the radius: its correlation from one end of the span to
    the other, and the change in its mean. Both are in standard errors."""
    xp, span = library(span), span - span.mean((0, 1))
    # A tail must count, but a few chains far out must not drown what the others show.
    span = xp.clip(xp.arcsinh(span / abs(span).mean((0, 1))), -_FURTHEST, _FURTHEST)
    early, late = xp.concatenate([span, span**2, xp.mean(span**2, -1, keepdims=True)], -1)
    memory = xp.mean(_standardised(early) * _standardised(late), 0) * len(late) ** 0.5
    return memory, xp.sum(late - early, 0) / xp.sqrt(xp.sum((late - early) ** 2, 0))


def _standardised(features: Array) -> Array:
    return (features - features.mean(0)) / features.std(0)
