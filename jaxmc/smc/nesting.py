"""Nested sampling: the evidence, summed over ever smaller regions of ever higher likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.chart import Chart
from jaxmc.core.checks import as_count, as_key, as_size
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import PyTree, Struct, is_float, take
from jaxmc.core.status import Status
from jaxmc.core.untraceable import explained
from jaxmc.exact.distribution import as_distribution, spoil
from jaxmc.mcmc.bases.adapters import as_kernel
from jaxmc.smc.blocks import map_particles, size_of
from jaxmc.smc.degeneracy import Findings, check_likelihood
from jaxmc.smc.guide import Guide
from jaxmc.smc.ledger import Ledger
from jaxmc.smc.levels import Level
from jaxmc.smc.moves import MoveInfo, Mover
from jaxmc.smc.particles import Particles, select_ancestors, status_of
from jaxmc.smc.path import Path, with_derivatives
from jaxmc.smc.peaks import Peaks
from jaxmc.smc.resample import systematic
from jaxmc.smc.reservoir import Reservoir
from jaxmc.smc.scouts import scout

_CORRELATION = 0.2  # how much of its last position a point may remember after a stage
_DRAWS_PER_PARTICLE = 4
_EFFORT = 2  # of the scouts: twice that for `tempered`, since a run costs far more
_FLAT = 1e-6  # in nats


class Nested(Particles):
    """Weighted `Particles` from the posterior. `nested` describes the fields."""

    log_evidence_stderr: Array
    num_stages: Array
    num_steps: Array


@entry_point
@explained()
def nested(
    key: Array,
    prior: Any,
    loglikelihood: Any,
    num_particles: int,
    kernel: Any = None,
    *,
    max_stages: int = 2000,
) -> Nested:
    """Estimate the evidence Z = ∫ prior·likelihood by nested sampling, with weighted draws.

    Each stage retires the half of the live points that have the lowest likelihoods, copies the
    others, and moves them all under the prior above the new level (Skilling 2006). Only the order
    of the likelihoods guides it. So unlike `tempered` it passes a phase transition, and it needs
    no gradient. The run ends when the prior mass that is left could add little to Z, even at the
    highest likelihood that a hill-climbing search finds in it.

    Derivatives are as for `tempered`.

    Args:
        key: A random key.
        prior: As for `tempered`.
        loglikelihood: As for `tempered`. It may have plateaus.
        num_particles: The number N of live points, at least 8(d + 2) in d dimensions. The error is
            about √(1.4·H/N) if the posterior is H nats from the prior.
        kernel: A kernel as for `tempered`, in place of the default. A discrete prior needs one.
        max_stages: The most stages that may be taken. Each halves the prior mass.

    Returns:
        `Particles` that hold 4N weighted draws, and also `log_evidence_stderr`, judged from this
        one run, `num_stages`, and `num_steps`, the moves of one live point in all stages together.

    Raises:
        ValueError: If the log likelihood is NaN or +inf at a prior draw, or −inf at all of them,
            or `max_stages` is reached. Under `jit` these show in `status`.

    Examples:
        >>> prior = jaxmc.exact.MultivariateNormal(0.0, jnp.eye(1))
        >>> loglikelihood = lambda x: jax.scipy.stats.norm.logpdf(1.0, x[0])
        >>> kernel = jaxmc.mcmc.RandomWalk(1.0, metric=[1.0])  # optional
        >>> result = jaxmc.smc.nested(jax.random.key(0), prior, loglikelihood, 4000, kernel)
        >>> round(float(result.log_evidence), 1), round(float(result.mean()[0]), 1)
        (-1.5, 0.5)
    """
    key, prior = as_key(key), as_distribution("prior", prior)
    max_stages = as_count("max_stages", max_stages)
    first_key, past_key, key = noise.fold_in(key, jnp.arange(3))
    particles = prior.sample(first_key, as_size("num_particles", num_particles, 2))
    path = Path.between(prior, loglikelihood, particles)
    past = None
    if kernel is None and _is_continuous(particles):
        past = prior.sample(past_key, Guide.past_shape(path.log_prior, particles))
    inputs = path, particles, past, None if kernel is None else as_kernel(kernel), max_stages
    result, findings = _nested(key, inputs)
    if is_concrete(result.status):
        _report(result, findings)
    return with_derivatives(result, path)


class _Stage(Struct):
    """The live points between stages, and what the dead ones have left.

    `troubles` counts the stages at which the points were frozen, and those that left them unmixed.
    `harm` is the mean of those counts over Z, since trouble after the last of Z does none.
    """

    count: Array
    particles: PyTree
    loglikelihoods: Array
    level: Level
    mover: Mover | Guide
    ledger: Ledger
    reservoir: Reservoir
    num_steps: Array
    troubles: Array
    harm: Array
    findings: Findings

    def retire(self, key: Array, survives: Array) -> "_Stage":
        ledger, log_weights, share = self.ledger.retire(self.loglikelihoods, survives)
        reservoir = self.reservoir.add(key, self.particles, log_weights)
        harm = self.harm + share * (self.troubles - self.harm)
        return self.replace(ledger=ledger, reservoir=reservoir, harm=harm)


@jax.jit
def _nested(key: Array, inputs: Any) -> tuple[Nested, Findings]:
    path, particles, past, kernel, max_stages = lax.stop_gradient(inputs)
    words, everyone = noise.key_words(key), jnp.ones(size_of(particles), bool)
    continuous = _is_continuous(particles)

    def key_for(stage: _Stage, use: int) -> Array:
        return noise.key_at(words, 5 * stage.count + use)

    def advance(stage: _Stage) -> _Stage:
        possible = map_particles(path.log_prior, stage.particles) > -jnp.inf
        level, survives = stage.level.raised(key_for(stage, 0), stage.loglikelihoods, possible)
        stage = stage.retire(key_for(stage, 1), survives)
        log_weights = jnp.where(survives, 0.0, -jnp.inf)
        ancestors, _ = select_ancestors(key_for(stage, 2), systematic, log_weights)
        copies, target = take(stage.particles, ancestors), level.restrict(path)
        hints = () if past is None else (peaks.above(level.loglikelihood, stage.ledger.log_volume),)
        mover, particles, info = stage.mover.move(
            key_for(stage, 3), target, copies, everyone, None, _CORRELATION, *hints
        )
        values = path.loglikelihoods(particles)
        ledger = stage.ledger.seeing(jnp.max(values))
        if continuous:
            frozen = (info.stayed > 0.9) | _is_unresolved(path, particles)
        else:  # the points may rightly gather on one best state
            frozen = (info.stayed > 0.9) & (jnp.median(values) < jnp.max(values))
        return stage.replace(
            count=stage.count + 1,
            particles=particles,
            loglikelihoods=values,
            level=level,
            mover=mover,
            ledger=ledger.replace(errors=ledger.errors.inherited(ancestors)),
            num_steps=stage.num_steps + info.num_steps,
            troubles=stage.troubles + jnp.stack([frozen, info.memory > 0.5]),
            findings=stage.findings.after_stage(MoveInfo.idle(), info),
        )

    def has_more(stage: _Stage) -> Array:
        # Without scouts, only flat live points show that the top has been reached.
        rising = not continuous and jnp.ptp(stage.loglikelihoods) > _FLAT
        return jnp.isfinite(stage.ledger.peak) & (stage.ledger.has_more() | rising)

    def unfinished(stage: _Stage) -> Array:
        return has_more(stage) & (stage.count < max_stages)

    def descend_and_scout(carry: Any) -> Any:
        stage = lax.while_loop(unfinished, advance, carry[0])
        reach = stage.ledger.peak
        if continuous:
            live = stage.particles, stage.loglikelihoods
            reach = scout(key_for(stage, 4), path, *live, _EFFORT, circles=False)[1].max()
        return stage.replace(ledger=stage.ledger.seeing(reach)), reach

    peaks: Any = None
    values = path.loglikelihoods(particles)
    ledger = Ledger.open(values)
    if continuous:  # the first scouts set out before any mode can have died
        peaks, highest = Peaks.find(
            noise.key_at(words, 2**31 - 1), path, particles, values, _EFFORT
        )
        ledger = ledger.seeing(jnp.where(jnp.isfinite(ledger.peak), highest, ledger.peak))
    carry = _start(path, particles, values, ledger, past, kernel, peaks), ledger.peak
    last, reach = lax.while_loop(lambda carry: unfinished(carry[0]), descend_and_scout, carry)
    capped = has_more(last)
    return _finish(last.retire(key_for(last, 1), ~everyone), reach, capped)


def _is_continuous(particles: PyTree) -> bool:
    return all(map(is_float, jax.tree.leaves(particles)))


def _is_unresolved(path: Path, particles: PyTree) -> Array:
    """Whether a coordinate spans only a few floats, or its variance is about to underflow."""
    vectors = jax.vmap(Chart(path.log_prior, take(particles, 0)).to_vector)(particles)
    floats = jnp.finfo(vectors.dtype)
    least = (8 * floats.eps * vectors[0]) ** 2 + floats.tiny / floats.eps
    return jnp.any(jnp.mean((vectors - vectors[0]) ** 2, 0) < least)


def _start(
    path: Path,
    particles: PyTree,
    values: Array,
    ledger: Ledger,
    past: PyTree,
    kernel: Any,
    peaks: Any,
) -> _Stage:
    zero, count = jnp.zeros((), values.dtype), jnp.int32(0)
    level = Level(zero - jnp.inf, zero)
    law = level.restrict(path)
    mover: Mover | Guide
    if past is None:
        mover = Mover.of(kernel, law, particles)
    else:
        mover = Guide.of(law, particles, past, peaks.above(zero, zero))
    return _Stage(
        count=count,
        particles=particles,
        loglikelihoods=values,
        level=level,
        mover=mover,
        ledger=ledger,
        reservoir=Reservoir.empty(particles, _DRAWS_PER_PARTICLE * len(values), values.dtype),
        num_steps=count,
        troubles=jnp.zeros(2, values.dtype),
        harm=jnp.zeros(2, values.dtype),
        findings=Findings.none(),
    )


def _finish(last: _Stage, reach: Array, capped: Array) -> tuple[Nested, Findings]:
    peak, stderr = last.ledger.peak, jnp.sqrt(last.ledger.errors.total()[0, 0])
    log_evidence = jnp.where(peak == -jnp.inf, peak, peak + last.ledger.log_scaled_evidence)
    frozen, unmixed = last.harm > 0.05
    unmixed |= last.ledger.errors.is_inflated()
    no = jnp.bool_(False)  # these two judge the last stage, which holds little of Z here
    findings = last.findings.at_end(last.loglikelihoods, stderr, jnp.zeros(())).noting(
        stuck=no, capped=no, frozen=frozen, unmixed=unmixed, lost=reach < peak - 1
    )
    status = jnp.where(capped, Status.CAP_REACHED, status_of(log_evidence, findings.any()))
    particles, log_weights = last.reservoir.draws()
    log_weights, stderr = spoil(capped | ~jnp.isfinite(log_evidence), (log_weights, stderr))
    summary = particles, log_weights, spoil(capped, log_evidence), status.astype(jnp.int32)
    return Nested(*summary, stderr, last.count, last.num_steps), findings


def _report(result: Nested, findings: Findings) -> None:
    status = int(result.status)
    check_likelihood(status)
    if status == Status.CAP_REACHED:
        raise ValueError(
            f"The evidence could still grow after max_stages={int(result.num_stages)} stages. "
            "Raise max_stages, or check that the likelihood is bounded."
        )
    if status == Status.UNRELIABLE:
        findings.warn()
