"""From the tallies of a job to an estimate, its error, and a verdict on that error."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.estimate import Estimate
from jaxmc.core.moments import averaging_type
from jaxmc.core.products import einsum
from jaxmc.core.pytree import PyTree
from jaxmc.core.status import Status
from jaxmc.diagnostics.tails import Tail
from jaxmc.integrate.averaging.controls import pseudo_inverse
from jaxmc.integrate.averaging.faults import Finding, status_of
from jaxmc.integrate.averaging.tally import NUM_MAXIMA, Job, Tally

_FEW_EVENTS = 3.5  # with fewer, the interval reaches 0 and so allows for any rarer event


class Average(Estimate):
    """An `Estimate` from independent sampling.

    `ess` is the number of plain draws that would be as precise, so `ess / n` is the gain.

    Attributes:
        n: How many times the function was evaluated, as a float.
        num_terms: How many independent terms of equal weight were averaged: draws, pairs or
            replicates, or their equivalent over strata. `None` with control variates.
        covariance: The covariance matrix of the entries of `value`, in the order of
            `ravel_pytree`, if it was asked for.
        coefficient: That of the control variates, with the axes (control, entry of `value`).
    """

    n: Array = dataclasses.field(kw_only=True)
    num_terms: Array | None = None
    covariance: Array | None = None
    coefficient: Array | None = None

    @property
    def variance(self) -> PyTree:
        """n·stderr²: the variance for each evaluation, by which methods are compared."""
        return jax.tree.map(lambda error: self.n * error**2, self.stderr)


def summarise(job: Job, tallies: Tally) -> tuple[Average, dict[Finding, Array], Array]:
    """The estimate, what is wrong with it, and the variance of a term in each group."""
    return _summarise(job.outline(), tallies)


@jax.jit
def _summarise(job: Job, tallies: Tally) -> tuple[Average, dict[Finding, Array], Array]:
    size, num_groups = job.values.size, job.plan.num_groups
    counts, means, variances = tallies.terms.count, tallies.terms.mean, tallies.terms.variance
    epsilon = jnp.finfo(means.dtype).eps
    findings: dict[Finding, Array] = {}
    shares = jnp.full(num_groups, 1 / num_groups, means.dtype)
    if job.probabilities is not None:
        shares = job.probabilities.astype(means.dtype)
        findings[Finding.BAD_PROBABILITIES] = ~((shares > 0).all() & (abs(shares.sum() - 1) < 1e-4))
    weights = shares**2 / counts  # what a group's variance adds to that of the estimate

    def mixture(x: Array) -> Array:
        return x[0] + einsum("g,gi->i", shares, x - x[0])

    plain = variances + (means - mixture(means)) ** 2
    if tallies.pairs is not None:
        plain += tallies.pairs.variance + tallies.pairs.mean**2
    plain = einsum("g,gi->i", shares, plain)
    findings |= _judge_draws(job, tallies, shares, weights)

    covariances = tallies.terms.covariance if job.keeps_products else None
    coefficient, inherited = None, jnp.zeros((size, size) if job.covariance else size, means.dtype)
    if job.control is not None and covariances is not None:
        known, known_error = job.control.known(means.shape[1] - size, means.dtype)
        joint = einsum("g,gij->ij", weights, covariances)
        gap, dof = mixture(means)[size:] - known, counts.sum() - num_groups
        rounding = (4 * epsilon) ** 2 * (known**2 + plain[size:])
        allowed = jnp.diagonal(joint[size:, size:] + known_error) + rounding
        findings[Finding.CONTROL_MISMATCH] = (dof >= 100) & jnp.any(gap**2 > 6**2 * allowed)
        if job.control.coefficient is None:
            inverse = pseudo_inverse(joint[size:, size:], rounding * weights.sum())
            coefficient = einsum("ij,jk->ik", inverse, joint[size:, :size])
            # As for the intercept of a regression, the fit costs degrees of freedom and leverage.
            inflation = (dof + einsum("i,ij,j", gap, inverse, gap)) / (dof - len(known))
        else:
            given = jnp.asarray(job.control.coefficient, means.dtype)
            given = given[:, None] if given.ndim == 1 else given
            coefficient, inflation = jnp.broadcast_to(given, (len(known), size)), jnp.ones(())
        means = means[:, :size] - einsum("gi,ij->gj", means[:, size:] - known, coefficient)
        explained = einsum("gji,jk->gik", covariances[:, size:, :size], coefficient)
        added = einsum("ji,gjk,kl->gil", coefficient, covariances[:, size:, size:], coefficient)
        covariances = inflation * (covariances[:, :size, :size] - explained - explained.mT + added)
        # What a near-perfect control leaves is lost in the rounding of this difference.
        variances = jnp.maximum(einsum("gii->gi", covariances), 4 * epsilon * variances[:, :size])
        form = "ji,jk,kl->il" if job.covariance else "ji,jk,ki->i"
        inherited = einsum(form, coefficient, known_error, coefficient)

    value, covariance = mixture(means), None
    if job.replicated:
        spread = (means - value) / (num_groups * (num_groups - 1)) ** 0.5
        # Replicates can agree in every digit and still share an error of rounding.
        error = jnp.sum(spread**2, axis=0) + (epsilon * value) ** 2
        covariance = einsum("gi,gj->ij", spread, spread) if job.covariance else None
    else:
        error = einsum("g,gi->i", weights, variances)
        covariance = einsum("g,gij->ij", weights, covariances) if job.covariance else None
    if tallies.maxima is not None:
        factor = _widening(job, tallies.maxima[0], safe_sqrt(error), counts[0])
        error *= factor**2
        covariance = None if covariance is None else covariance * jnp.outer(factor, factor)
    if covariance is None:
        error += inherited
    else:
        error += jnp.diagonal(inherited)
        covariance = jnp.where(jnp.eye(size, dtype=bool), error, covariance + inherited)

    findings[Finding.NOT_FINITE] = ~jnp.all(jnp.isfinite(value) & jnp.isfinite(error))
    value = jnp.where(findings.get(Finding.BAD_PROBABILITIES, False), jnp.nan, value)
    n = counts.sum() * (2 if job.paired else 1)
    num_terms: Any = jnp.asarray(float(num_groups)) if job.replicated else 1 / weights.sum()
    average = Average(
        value=job.values.unravel(value),
        stderr=job.values.unravel(safe_sqrt(error)),
        ess=job.values.unravel(effective_size(plain[:size], error, n)),
        status=status_of(findings),
        n=n,
        num_terms=num_terms if job.control is None else None,
        covariance=covariance,
        coefficient=coefficient,
    )
    return average, findings, variances


def _widening(job: Job, maxima: Array, error: Array, count: Array) -> Array:
    """The factor by which each error must grow to cover a tail that the draws may have missed."""
    tail = Tail.of(maxima)
    factor = tail._replace(share=tail.share * NUM_MAXIMA / count).widening(error, count)
    sizes = list(map(math.prod, job.values.shapes))
    is_event = np.repeat([dtype == jnp.bool_ for dtype in job.values.dtypes], sizes)
    return jnp.where(is_event | (count < NUM_MAXIMA), 1, factor)


def _judge_draws(job: Job, tallies: Tally, shares: Array, weights: Array) -> dict[Finding, Array]:
    """Look for draws whose sample variance says little about the true one."""
    terms, size = tallies.terms, job.values.size
    total = terms.count.sum()
    peaks = jnp.max((weights / terms.count)[:, None] * tallies.peak**2, axis=0)[:size]
    errors = einsum("g,gi->i", weights, terms.variance)[:size]
    # With a finite variance, the share of the largest term falls to zero as the draws grow.
    limit = jnp.maximum(0.1, 25 / jnp.sqrt(total))
    smallest = jnp.sqrt(jnp.finfo(errors.dtype).tiny * total) * 10
    per_leaf = zip(
        job.values.dtypes,
        *map(job.values.split, (peaks, errors, tallies.peak[:, :size], terms.mean[:, :size])),
        strict=True,
    )
    flags: dict[Finding, list[Array]] = {Finding.DOMINATED: [], Finding.UNDERFLOW: []}
    for dtype, peak, error, distance, mean in per_leaf:
        if peak.size == 0:
            continue
        flags[Finding.DOMINATED].append(peak.max() > limit * error.max())
        flags[Finding.UNDERFLOW].append((distance.max() > 0) & (distance.max() < smallest))
        if dtype == jnp.bool_:
            flags.setdefault(Finding.NO_EVENT, []).append((mean == 0).all() | (mean == 1).all())
    # Uniform numbers lie eps apart, so the chance of the farthest value may be off by as much.
    each = [jnp.finfo(averaging_type(dtype)).eps for dtype in job.values.dtypes]
    spacing = np.repeat(each, list(map(math.prod, job.values.shapes))).astype(errors.dtype)
    bias = spacing * einsum("g,gi->i", shares, tallies.peak[:, :size])
    flags[Finding.TOO_RARE] = [jnp.any((bias**2 > errors) & (errors > _FEW_EVENTS * peaks))]
    return {finding: jnp.stack(found).any() for finding, found in flags.items()}


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def effective_size(variance: Array, squared_error: Array, n: Any) -> Array:
    """How many draws of this variance give this error. For a constant, it is n."""
    constant = (variance == 0) & (squared_error == 0)
    return jnp.where(constant, n, variance / jnp.where(constant, 1, squared_error))


def is_precise(average: Average, absolute: Any, relative: Any) -> Array:
    """Whether every 95% interval is within the tolerance."""
    ends = zip(jax.tree.leaves(average.value), jax.tree.leaves(average.interval()[1]), strict=True)
    fine = [(high - x <= jnp.maximum(absolute, relative * abs(x))).all() for x, high in ends]
    return jnp.stack(fine).all()


def may_stop(average: Average, absolute: Any, relative: Any) -> Array:
    """Whether more draws are needless or useless. Draws that are all equal prove nothing."""
    varies = jnp.stack([(error > 0).any() for error in jax.tree.leaves(average.stderr)]).any()
    trusted = (average.status == Status.OK.value) & varies
    failed = (average.status != Status.OK.value) & (average.status != Status.UNRELIABLE.value)
    return failed | (trusted & is_precise(average, absolute, relative))
