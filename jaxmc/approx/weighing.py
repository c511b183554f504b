"""Judge a fit q by importance sampling.

Its own draws seldom reach the mass that it misses, so their Pareto k̂ often passes a funnel. A
quarter of the draws therefore come from q made wider. With r the law of all the draws, Z is
estimated by ∑π/r over ∑q/r, which is exact where q is. In more than a few dimensions the wider
draws miss a thin arm of the target too, so short Markov chains look for one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.approx.normal import Mixture
from jaxmc.approx.problem import Problem
from jaxmc.approx.scouts import share_beyond
from jaxmc.core.pooled import in_blocks
from jaxmc.diagnostics.weights import smooth_tail, tail_of_weights, weight_ess
from jaxmc.integrate.averaging.average import safe_sqrt
from jaxmc.integrate.averaging.faults import Finding
from jaxmc.integrate.averaging.weighted import weight_findings
from jaxmc.smc.resample import multinomial

_WIDENINGS, _SHARE_OF_EACH = (1.6, 2.5, 5.0), 1 / 12
_STARVED = 100.0  # the ratio π/q past which the fit counts as missing a place
_MOST_MISSED = 0.05  # of the target's mass
_LEAST_WORTH, _HARMLESS_WORTH = 0.02, 0.5  # effective sizes, as shares of the draws


class Weighed(NamedTuple):
    """`summary` holds log Ẑ, its error, the effective size and k̂. `vectors` are resampled."""

    summary: tuple[Array, Array, Array, Array]
    vectors: Array
    findings: dict[Finding, Array]
    is_doubtful: Array
    met_wall: Array
    met_invalid: Array


def weigh(problem: Problem, mixture: Mixture) -> Weighed:
    chart, size = problem.chart, problem.num_draws
    words = noise.key_words(noise.fold_in(problem.key, 2**31 - 1))  # a search uses the first few
    each = int(_SHARE_OF_EACH * size)
    own = size - each * len(_WIDENINGS)
    widenings = np.array([1, *_WIDENINGS], chart.dtype)
    counts = np.array([own] + [each] * len(_WIDENINGS))
    log_shares = np.log(counts / size).astype(chart.dtype)[:, None]

    def log_probs(mixture: Mixture, vector: Array) -> tuple[Array, Array]:
        """log q and log r."""
        terms = mixture.log_terms(vector, widenings)
        return jax.nn.logsumexp(terms[0]), jax.nn.logsumexp(terms + log_shares)

    def draw(entry: tuple[Array, Array]) -> tuple[Array, ...]:
        vector = mixture.draw(noise.key_at(words, entry[0]), entry[1])
        return vector, chart.logdensity(vector), *log_probs(mixture, vector)

    entries = np.arange(size, dtype=np.int32), widenings.repeat(counts)
    vectors, target, fit, drawn = in_blocks(draw, entries, problem.batch_size)
    valid = target < jnp.inf  # at the widened draws, an overflow is only to be expected
    target = jnp.where(valid, target, -jnp.inf)
    log_weights, controls = target - drawn, fit - drawn
    log_evidence = jax.nn.logsumexp(log_weights) - jax.nn.logsumexp(controls)
    shares = jax.nn.softmax(log_weights)
    variance = jnp.sum((shares - jax.nn.softmax(controls)) ** 2)

    log_ratios, log_weights = lax.stop_gradient((target - fit, log_weights))
    tail, worth = tail_of_weights(log_ratios[:own]), weight_ess(log_weights)
    missed = jnp.sum(jnp.where(log_ratios - log_evidence > np.log(_STARVED), shares, 0))
    heavy = tail.is_heavy & (worth < _HARMLESS_WORTH * size)
    doubtful = heavy | (missed > _MOST_MISSED) | (worth < _LEAST_WORTH * size)
    chosen = vectors[multinomial(noise.key_at(words, size), smooth_tail(log_weights)[0])]

    fixed, starts = lax.stop_gradient((mixture, chosen))
    unseen = share_beyond(
        problem.frozen().replace(key=noise.key_at(words, size + 1)),
        fixed.heaviest.metric,
        starts,
        lambda vector: log_probs(fixed, vector)[1] + log_weights.max(),
        needed=tail.is_wide & ~doubtful,
    )
    return Weighed(
        summary=(log_evidence, safe_sqrt(variance + unseen**2), worth, tail.k),
        vectors=chosen,
        findings=weight_findings(log_weights),
        is_doubtful=doubtful | ((unseen > _MOST_MISSED) & (unseen**2 > 4 * variance)),
        met_wall=jnp.any(target[:own] == -jnp.inf),
        met_invalid=~valid[:own].all(),
    )
