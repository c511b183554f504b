"""From values and log weights to an estimate, with the tail of the weights checked."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.core.checks import check_memory
from jaxmc.core.estimate import Estimate
from jaxmc.core.moments import Moments
from jaxmc.core.pytree import PyTree, Struct, num_bytes
from jaxmc.diagnostics.weights import smooth_tail, tail_of_terms, tail_of_weights, weight_ess
from jaxmc.integrate.averaging.average import effective_size, safe_sqrt
from jaxmc.integrate.averaging.blocks import Index, Plan, for_each_key, inspect
from jaxmc.integrate.averaging.faults import Finding, status_of
from jaxmc.integrate.averaging.tally import Layout


class ImportanceEstimate(Estimate):
    """An `Estimate` from weighted draws. `ess` draws from the target would be as precise.

    Attributes:
        log_normalizer: An `Estimate` of log Z, the log of the mean weight. Its error holds only if
            the weights have a light tail everywhere, which a rare-event proposal need not give.
        weight_ess: (∑w)²/∑w², which takes no account of f.
        pareto_k: The tail shape of the terms |f|·w, or of w if that is worse and the estimate is
            self-normalised. Above 0.5 their variance is infinite, and above 0.7 the run is useless.
        log_weights: The raw log weight of each draw.
    """

    log_normalizer: Estimate | None = None
    weight_ess: Any = None
    pareto_k: Any = None
    log_weights: Any = None


class Weighted(Struct):
    """The source for a function that maps a key to (value, log weight, anything else)."""

    words: Array
    draw: Callable[[Array], tuple[PyTree, ...]]

    def __call__(self, group: Any, index: Index) -> PyTree:
        return for_each_key(self.draw, self.words, index)


def plan_draws(key: Array, draw: Callable[..., Any], n: int) -> tuple[Weighted, PyTree, int]:
    """The source of n draws that are all to be kept, the shapes of one, and the block size."""
    source = Weighted(noise.key_words(key), draw)
    like, most = inspect(source)
    check_memory(
        f"Keeping {n:,} weighted draws",
        4 * n * (num_bytes(like) + 8),
        "Lower n, or stream them with jaxmc.estimate(key, jaxmc.integrate.reweighted(...), n).",
    )
    return source, like, Plan.equal(1, n, most).block_size


def draw_all(source: Weighted, n: int, block_size: int) -> PyTree:
    """Make n draws, a block at a time."""
    one_block = jax.checkpoint(lambda block: source(0, Index.of_block(block, block_size)))
    blocks = lax.map(one_block, jnp.arange(-(-n // block_size)))
    return jax.tree.map(lambda x: x.reshape(len(x) * block_size, *x.shape[2:])[:n], blocks)


def weighted_mean(
    layout: Layout, values: PyTree, log_weights: Array, normalized: bool, smooth: bool
) -> tuple[ImportanceEstimate, dict[Finding, Array]]:
    """The mean of w·f if `normalized`, and else ∑w·f/∑w with its error by the delta method."""
    n, raw = len(log_weights), log_weights
    rows = jnp.where((raw != -jnp.inf)[:, None], layout.rows(values), 0)
    rows = rows.astype(jnp.result_type(rows, raw))
    tail = tail_of_terms(raw, rows)
    k, heavy, widening = tail.k, tail.is_heavy, jnp.ones((), raw.dtype)
    if not normalized:
        tail = tail_of_weights(raw)
        k, heavy = jnp.fmax(k, tail.k), heavy | tail.is_heavy
        error = jnp.exp(raw - _finite_max(raw)).std() / math.sqrt(n)
        widening = jnp.where(tail.is_wide, tail.widening(error, n), 1)
    if smooth:
        log_weights = smooth_tail(raw)[0]

    top = _finite_max(log_weights)
    w = jnp.exp(log_weights - top)
    weights = Moments.of(w)
    if normalized:
        terms, log_scale = _scaled_terms(rows, log_weights)
        moments, scale = Moments.of(terms), jnp.exp(log_scale)
        value, error = scale * moments.mean, moments.variance / n
        # Var f = E f² − (E f)², in units of scale² so that a tiny probability does not underflow.
        variance = jnp.maximum(jnp.mean(terms * rows, axis=0) / scale - moments.mean**2, 0)
        stderr, ess = scale * safe_sqrt(error), effective_size(variance, error, n)
    else:
        moments = Moments.of(rows, w)
        value = moments.mean
        terms, log_scale = _scaled_terms(rows - value, log_weights - top)
        stderr = jnp.exp(log_scale) * safe_sqrt(jnp.sum(terms**2, axis=0) * n / (n - 1)) / w.sum()
        stderr *= widening.astype(stderr.dtype)
        ess = effective_size(moments.squares / w.sum(), stderr**2, n)

    findings = weight_findings(raw) | {
        Finding.NOT_FINITE: ~jnp.all(jnp.isfinite(value) & jnp.isfinite(stderr)),
        Finding.NO_EVENT: jnp.all(rows == 0),
        Finding.HEAVY_TAIL: heavy,
    }
    failed = findings[Finding.BAD_WEIGHTS] | findings[Finding.ZERO_WEIGHTS]
    status = status_of(findings)
    worth = weight_ess(log_weights)
    relative_error = widening * safe_sqrt(weights.variance / n) / weights.mean
    value, stderr, ess = (jnp.where(failed, jnp.nan, x) for x in (value, stderr, ess))
    ess = jnp.where(findings[Finding.ZERO_WEIGHTS], 0, ess)
    value, stderr, ess = map(layout.unravel, (value, stderr, ess))
    result = ImportanceEstimate(
        value=value,
        stderr=stderr,
        ess=ess,
        status=status,
        log_normalizer=Estimate(top + jnp.log(weights.mean), relative_error, worth, status),
        weight_ess=worth,
        pareto_k=k,
        log_weights=raw,
    )
    return result, findings


def weight_findings(log_weights: Array) -> dict[Finding, Array]:
    """What may be wrong with weights, apart from their tail."""
    rounding = jnp.abs(_finite_max(log_weights)) * jnp.finfo(log_weights.dtype).eps
    return {
        Finding.BAD_WEIGHTS: ~jnp.all(log_weights < jnp.inf),
        Finding.ZERO_WEIGHTS: jnp.all(log_weights == -jnp.inf),
        Finding.ROUNDED_WEIGHTS: rounding > 0.1,
    }


def _finite_max(x: Array) -> Array:
    top = lax.stop_gradient(x).max(axis=0)
    return jnp.where(jnp.isfinite(top), top, 0)


def _scaled_terms(rows: Array, log_weights: Array) -> tuple[Array, Array]:
    """w·f divided by its largest size in each column, and the log of that divisor."""
    log_scale = _finite_max(log_weights[:, None] + jnp.log(jnp.abs(lax.stop_gradient(rows))))
    # Where f is 0 the weight may be vast, and must not overflow.
    ceiling = math.log(jnp.finfo(rows.dtype).max) - 1
    return rows * jnp.exp(jnp.minimum(log_weights[:, None] - log_scale, ceiling)), log_scale
