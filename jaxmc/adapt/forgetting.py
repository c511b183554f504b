"""Whether many chains have settled, from where each was some time ago and where it is now.

Chains that have reached their law have forgotten where they were, and as a whole have not moved.
Both are tests across the chains, so they sharpen with the number of chains as error bars do. If
a feature keeps a correlation ρ with its past, the bias that is left is of the order of ρ too.
"""

from statistics import NormalDist

from jax import Array

from jaxmc.core.dual import library

_FALSE_ALARM = 0.1  # of each of the two tests. It costs only one more window.
_FURTHEST = 4.0  # or 27 mean deviations


def judge(then: Array, now: Array) -> tuple[Array, Array]:
    """Whether no feature remembers `then`, and whether the mean of each has stayed."""
    xp = library(now)
    both = xp.stack([then, now]) - xp.mean(now, 0)
    # A tail must count, but a few chains far out must not drown what the others show.
    both = xp.clip(xp.arcsinh(both / xp.mean(abs(both[1]), 0)), -_FURTHEST, _FURTHEST)
    early, late = xp.concatenate([both, both**2, xp.mean(both**2, -1, keepdims=True)], -1)
    memory = xp.mean(_standardised(early) * _standardised(late), 0) * len(now) ** 0.5
    drift = xp.sum(late - early, 0) / xp.sqrt(xp.sum((late - early) ** 2, 0))
    limit, two_sided = (NormalDist().inv_cdf(1 - _FALSE_ALARM / n / len(memory)) for n in (1, 2))
    return ~xp.any(memory > limit), ~xp.any(abs(drift) > two_sided)


def _standardised(features: Array) -> Array:
    return (features - features.mean(0)) / features.std(0)
