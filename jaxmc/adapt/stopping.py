"""The rule that ends every warm-up: the chains have forgotten where they were, and do not drift.

Both are tests across the chains, so they sharpen with the number of chains as error bars do. If
a feature keeps a correlation ρ with its past, the bias that is left is of the order of ρ too. A
handful of chains can show no more than that their log densities have stopped rising. That is
enough for them, since they must take so many draws that a start counts for little.
"""

from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.adapt import stragglers

_FALSE_ALARM = 0.05  # of each of the two tests. It costs only one more window.


def judge(history: Any, count: Array, early: Any, late: Any, dim: int) -> tuple[Array, Array]:
    """Whether the chains have forgotten an `early` row by a `late` one, and have not drifted.

    The `history` of the window has `count` rows.
    """
    ends = [
        x.logdensity[:, None] if x.points.vector is None else x.points.vector for x in (early, late)
    ]
    memory, drift = _scores(jnp.stack(ends).astype(history.logdensity.dtype))
    limit, two_sided = (NormalDist().inv_cdf(1 - _FALSE_ALARM / n / len(memory)) for n in (1, 2))
    # Among hundreds of chains, a few always seem to rise by three times the noise.
    rise = stragglers.rise(history.logdensity, count, dim)
    flat = (jnp.mean(rise > 3) < stragglers.FEW) & (abs(jnp.mean(rise)) < 1)
    return ~jnp.any(memory > limit), flat & ~jnp.any(abs(drift) > two_sided)


def _scores(span: Array) -> tuple[Array, Array]:
    """For each coordinate, each square and the radius: its correlation from one end of the span to
    the other, and the change in its mean. Both are in standard errors."""
    span = span - span.mean((0, 1))
    # A tail must count, but a few chains far out must not drown what the others show.
    span = jnp.arcsinh(span / abs(span).mean((0, 1)))
    early, late = jnp.concatenate([span, span**2, jnp.mean(span**2, -1, keepdims=True)], -1)
    memory = jnp.mean(_standardised(early) * _standardised(late), 0) * len(late) ** 0.5
    return memory, jnp.sum(late - early, 0) / jnp.sqrt(jnp.sum((late - early) ** 2, 0))


def _standardised(features: Array) -> Array:
    features = features - features.mean(0)
    return features / jnp.sqrt(jnp.mean(features**2, 0))
