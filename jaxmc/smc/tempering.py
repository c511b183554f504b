"""Adaptive tempered SMC: from a prior to its posterior, with the evidence."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.checks import as_count, as_key, as_size, check_fraction
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import PyTree, Struct, is_float, take
from jaxmc.core.status import Status
from jaxmc.core.untraceable import explained
from jaxmc.exact.distribution import as_distribution, spoil
from jaxmc.mcmc.bases.adapters import as_kernel
from jaxmc.smc.blocks import size_of
from jaxmc.smc.degeneracy import Findings, check_likelihood
from jaxmc.smc.moves import MoveInfo, Mover
from jaxmc.smc.normal_fit import bridge, can_fit, leap
from jaxmc.smc.particles import Particles, equal_weights, reweight, select_ancestors, status_of
from jaxmc.smc.path import Path, next_beta, with_derivatives
from jaxmc.smc.peaks import Peaks
from jaxmc.smc.resample import systematic

_CORRELATION = 0.1  # how much of its last position a particle may remember after a stage
_STAGES_PER_SEARCH = 3  # for clusters, while one normal law serves


class Tempered(Particles):
    """Equally weighted `Particles` from the posterior, and a record of the stages.

    Attributes:
        log_evidence_stderr: The standard error of `log_evidence`, judged from this one run.
        path_log_evidence: The estimate from the stages' weights alone, without the bridge.
        num_stages: How many stages there were. Later entries of the arrays below are padding.
        betas: Each stage's inverse temperature, padded with 1.
        num_leaps: Each stage's number of proposals from the normal fit, for one particle.
        num_steps: Each stage's number of kernel steps, for one particle.
    """

    log_evidence_stderr: Array
    path_log_evidence: Array
    num_stages: Array
    betas: Array
    num_leaps: Array
    num_steps: Array


@entry_point
@explained()
def tempered(
    key: Array,
    prior: Any,
    loglikelihood: Any,
    num_particles: int,
    kernel: Any = None,
    *,
    ess_fraction: Any = 0.5,
    num_steps: int | None = None,
    normal_fit: bool | None = None,
    max_stages: int = 1000,
) -> Tempered:
    """Sample a posterior and estimate its evidence Z = ∫ prior·likelihood.

    Particles from the prior pass through the laws prior·likelihood^β (Del Moral, Doucet and Jasra
    2006). Each stage raises β as far as the weights allow (Jasra, Stephens, Doucet and Tsagaris
    2011), resamples, and moves the particles until they have forgotten where they were.

    `log_evidence` is consistent, and so are its derivatives in the parameters of the prior and
    the likelihood. One that moves a kink, or an edge that is not the bound of a constraint, is NaN.
    The particles refuse derivatives.

    Args:
        key: A random key.
        prior: A distribution: an object with `sample(key)` and a normalised `log_prob(x)`.
        loglikelihood: A function of a position, or a `Target` that adds data and constraints. It
            may be −inf.
        num_particles: The size of the population. A few thousand suit most models.
        kernel: Any kernel of `jaxmc.mcmc` that keeps its target exactly. Its unset settings are
            tuned from the particles. The default is `MALA()`.
        ess_fraction: The share of their effective size that the weights keep at each stage.
        num_steps: Kernel steps for each stage. Unset, as many as are needed, up to 256.
        normal_fit: Whether to fit a normal law, or a mixture of a few, to the particles. Each stage
            then starts with independent proposals from it, which may leave the kernel nothing to
            do, and bridge sampling from it sharpens the evidence. Unset, it is on if `kernel` is
            unset. It is skipped in d dimensions if there are fewer than d²/2 particles.
        max_stages: The most stages that may be taken.

    Raises:
        ValueError: If the log likelihood is NaN or +inf at a prior draw, or −inf at all of them,
            or `max_stages` is reached. Under `jit` these show in `status`.

    Examples:
        >>> prior = jaxmc.exact.MultivariateNormal(0.0, jnp.eye(1))
        >>> loglikelihood = lambda x: jax.scipy.stats.norm.logpdf(1.0, x[0])
        >>> kernel = jaxmc.mcmc.RandomWalk(1.0, metric=[1.0])  # optional
        >>> result = jaxmc.smc.tempered(jax.random.key(0), prior, loglikelihood, 4000, kernel)
        >>> round(float(result.log_evidence), 1), round(float(result.mean()[0]), 1)
        (-1.5, 0.5)
    """
    key, prior = as_key(key), as_distribution("prior", prior)
    check_fraction("ess_fraction", ess_fraction)
    max_stages = as_size("max_stages", max_stages)
    if num_steps is not None and is_concrete(num_steps):
        num_steps = as_count("num_steps", num_steps)
    particles = prior.sample(key, as_size("num_particles", num_particles, 2))
    if normal_fit and not all(map(is_float, jax.tree.leaves(particles))):
        raise ValueError("normal_fit needs a continuous prior, but this one draws integers.")
    path = Path.between(prior, loglikelihood, particles)
    inputs = path, particles, None if kernel is None else as_kernel(kernel), ess_fraction, num_steps
    fits = kernel is None if normal_fit is None else bool(normal_fit)
    result, findings = _tempered(key, inputs, fits, max_stages)
    if is_concrete(result.status):
        _report(result, findings)
    return with_derivatives(result, path)


class _Stage(Struct):
    """The population between stages. `families` names each particle's ancestor in the prior."""

    count: Array
    beta: Array
    particles: PyTree
    loglikelihoods: Array
    families: Array
    ratios: Any
    wants_clusters: Array
    log_evidence: Array
    mover: Mover
    findings: Findings
    records: tuple[Array, Array, Array]


@functools.partial(jax.jit, static_argnames=("fits", "max_stages"))
def _tempered(key: Array, inputs: Any, fits: bool, max_stages: int) -> tuple[Tempered, Findings]:
    path, particles, kernel, ess_fraction, num_steps = lax.stop_gradient(inputs)
    mover, size = Mover.of(kernel, path.at(1.0), particles), size_of(particles)
    fits = fits and can_fit(path, particles)
    loglikelihoods = path.loglikelihoods(particles)
    dtype = loglikelihoods.dtype
    equal = equal_weights(size, dtype)
    if fits:
        search_key = noise.fold_in(key, 2**31 - 1)
        peaks, _ = Peaks.find(search_key, path, particles, loglikelihoods, effort=1)

    def advance(stage: _Stage) -> _Stage:
        keys = noise.fold_in(key, size + 3 * stage.count + jnp.arange(3))  # the prior used the rest
        beta = next_beta(stage.beta, stage.loglikelihoods, ess_fraction)
        log_weights, factor = reweight(equal, (beta - stage.beta) * stage.loglikelihoods)
        ancestors, _ = select_ancestors(keys[0], systematic, log_weights)
        particles, values = take((stage.particles, stage.loglikelihoods), ancestors)

        ratios, leaps, clustered = None, MoveInfo.idle(), jnp.bool_(False)
        if fits:
            due = stage.wants_clusters | (stage.count % _STAGES_PER_SEARCH == 0) | (beta == 1)
            laws = peaks.tempered(beta, stage.log_evidence + factor)
            leapt = leap(keys[1], path, beta, particles, values, _CORRELATION, due, laws)
            particles, values, ratios, leaps, clustered = leapt

        words = noise.key_words(keys[2])

        def move() -> Any:
            goal = _CORRELATION / jnp.maximum(leaps.stayed, _CORRELATION)
            alive = jnp.ones(size, bool)
            mover, moved, steps = stage.mover.move(
                noise.from_words(words), path.at(beta), particles, alive, num_steps, goal
            )
            return mover, moved, path.loglikelihoods(moved), steps

        # The last stage always runs the kernel, which parts the copies that the leaps have left.
        needed = (leaps.stayed > _CORRELATION) | (beta == 1) | (num_steps is not None)
        mover, particles, values, steps = lax.cond(
            needed, move, lambda: (stage.mover, particles, values, MoveInfo.idle())
        )
        entries = beta, leaps.num_steps, steps.num_steps
        return _Stage(
            count=stage.count + 1,
            beta=beta,
            particles=particles,
            loglikelihoods=values,
            families=stage.families[ancestors],
            ratios=None if ratios is None else ratios.astype(dtype),
            wants_clusters=clustered | (leaps.stayed > _CORRELATION),
            log_evidence=stage.log_evidence + factor,
            mover=mover,
            findings=stage.findings.after_stage(leaps, steps),
            records=jax.tree.map(lambda a, x: a.at[stage.count].set(x), stage.records, entries),
        )

    def unfinished(stage: _Stage) -> Array:
        return (stage.beta < 1) & (stage.count < max_stages) & jnp.isfinite(stage.log_evidence)

    in_range = (ess_fraction > 0) & (ess_fraction < 1) & (num_steps is None or num_steps >= 1)
    factor = jnp.where(in_range, reweight(equal, loglikelihoods)[1], jnp.nan)
    counts = jnp.zeros(max_stages, jnp.int32)
    first = _Stage(
        count=jnp.int32(0),
        beta=jnp.zeros((), dtype),
        particles=particles,
        loglikelihoods=loglikelihoods,
        families=jnp.arange(size),
        ratios=jnp.zeros((2, size), dtype) if fits else None,
        wants_clusters=jnp.bool_(False),
        log_evidence=jnp.where(jnp.isfinite(factor), 0, factor),  # a bad start takes no stage
        mover=mover,
        findings=Findings.none(),
        records=(jnp.ones(max_stages, dtype), counts, counts),
    )
    last = lax.while_loop(unfinished, advance, first)
    log_evidence, variance, gap = _evidence(last)
    findings = last.findings.at_end(last.loglikelihoods, jnp.sqrt(variance), gap)

    finished = last.beta == 1
    capped = ~finished & jnp.isfinite(last.log_evidence)
    log_evidence = jnp.where(finished, log_evidence, jnp.where(capped, jnp.nan, last.log_evidence))
    status = jnp.where(capped, Status.CAP_REACHED, status_of(log_evidence, findings.any()))
    status = jnp.where(in_range, status, Status.BAD_ARGUMENT).astype(jnp.int32)
    log_weights, stderr, plain = spoil(~finished, (equal, jnp.sqrt(variance), last.log_evidence))
    summary = last.particles, log_weights, log_evidence, status, stderr, plain, last.count
    return Tempered(*summary, *last.records), findings


def _evidence(last: _Stage) -> tuple[Array, Array, Array]:
    """log Ẑ, its variance, and the gap between its two estimates in standard errors."""
    # The more unevenly the prior's draws have left descendants, the less Ẑ is known (Chan and
    # Lai 2013). This sees slow mixing too, which keeps a lucky family lucky.
    size, dtype = len(last.families), last.log_evidence.dtype
    shares = jnp.bincount(last.families, length=size).astype(dtype) / size
    variance = -jnp.log1p(-jnp.sum((shares - 1 / size) ** 2))
    if last.ratios is None:
        return last.log_evidence, variance, jnp.zeros(())
    bridged, bridge_variance = bridge(last.ratios, last.log_evidence, last.families)
    usable, total = jnp.isfinite(bridge_variance), variance + bridge_variance
    share = jnp.where(usable & (total > 0), variance / total, 0).astype(dtype)
    gap = jnp.where(usable, bridged - last.log_evidence, 0).astype(dtype)
    pooled = jnp.where(share > 0, share * bridge_variance, variance).astype(dtype)
    return last.log_evidence + share * gap, pooled, jnp.abs(gap) / jnp.sqrt(total + 1 / size)


def _report(result: Tempered, findings: Findings) -> None:
    status = int(result.status)
    check_likelihood(status)
    if status == Status.CAP_REACHED:
        raise ValueError(
            f"β had reached only {np.asarray(result.betas)[-1]:.3g} after max_stages="
            f"{len(result.betas)} stages. Raise max_stages, lower ess_fraction, or check that the "
            "likelihood is bounded."
        )
    if status == Status.UNRELIABLE:
        findings.warn()
