"""The diagnostics of a run that are cheap to compute, as a status, as flags and as sentences."""

import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxmc._compiler import is_concrete
from jaxmc.core import devices, errors
from jaxmc.core.kernel import UNADJUSTED_ACCEPTANCE, find_field
from jaxmc.core.noisy import Noisy
from jaxmc.core.pytree import PyTree, named_leaves
from jaxmc.core.status import Status, unreliable_if
from jaxmc.diagnostics.arrays import as_float
from jaxmc.diagnostics.precision import ENOUGH_SHORT_CHAINS
from jaxmc.diagnostics.runs import mixing, resolution
from jaxmc.diagnostics.runs.causes import Cause
from jaxmc.diagnostics.runs.noisiness import variances_of_log
from jaxmc.diagnostics.runs.record import BOUND_CHECK_PERIOD, Record

R = TypeVar("R", bound=Record)
_FEWEST_TRIPS = 5
_LARGEST_ROUNDING = 0.1  # nats
_SHARE_BESIDE_BOUND, _TIMES_BESIDE_BOUND = 0.003, 3  # a law that is flat there stays below one
DISAGREEMENT = (
    "They have not mixed, sit in different modes, or the target is improper. "
    "Run longer, reparameterise, or try ensemble.ParallelTempering."
)
_FAILED = (
    "The run failed with status {}, and its draws mean nothing. Run it outside jit to be told why."
)
_BESIDE_BOUND = (
    "{:.1%} of the draws nearly round onto a bound of their support, so the mass that lies nearer "
    "still is lost or misplaced. Enable x64, or sample the parameter on a log or logit scale, with "
    "the density written in that."
)
_BY_COUNT = {
    ("divergent", Cause.DIVERGENCES): "{:,.0f} of {:,} steps diverged, so part of the target may "
    "be missed. Look for a wall, a jump or a narrow neck where they gather. Declare bounds as "
    "constraints, reparameterise, or take smaller steps, as with NUTS(target_acceptance=0.95).",
    ("invalid", Cause.INVALID): "{:,.0f} of {:,} steps met a NaN or +inf in the log density or its "
    "gradient, and those proposals were rejected. Return -inf outside the support, or declare "
    "constraints. If a Cholesky factor fails in float32, as a Gaussian process's does, enable x64.",
    ("capped", Cause.CAPPED): "{:,.0f} of {:,} steps hit the cap of a loop in the kernel. Check "
    "that the target is proper, or raise the cap.",
}
_FEW_TRIPS = (
    "Few replicas travelled from the hottest temperature to the target, so the weights of the "
    "modes are unreliable. Raise num_draws or num_temperatures, or give a reference."
)
_ROUNDED = (
    "The log density is about {:.1e} in size, so its differences are lost in {} rounding. Enable "
    "x64 with jax.config.update('jax_enable_x64', True), or centre the density by subtracting a "
    "constant from each term."
)
_STUCK = (
    "{:,} of {:,} chains never moved (chain {} is stuck). Leave the step size unset so that it is "
    "tuned, and check the target for spikes and for wrong gradients."
)
_NESTED = (
    "The chains disagree: nested R-hat is {:.3f} for {}, so they remember their starts. Raise "
    "num_warmup, or look for separate modes."
)
_DRIFT = (
    "The chains still drift: from the first draws to the last, {} moved or spread by {:.0f} "
    "standard errors. Raise num_warmup."
)
_NOISIEST, _MOST_INFLATION = 1.7, 0.2
_NOISIEST_TAIL = 3.0  # there, half of the mass lies in one estimate in 700
_NOISY_TAIL = (
    "The estimates are too noisy in a tail: their log has a standard deviation of {:.1f} there, so "
    "the chains seldom enter it, and its mass is missed. Use about {:,.0f} times as many particles "
    "or draws in each, which brings that to 2."
)
_TOO_NOISY = (
    "The estimates are too noisy: their log has a standard deviation of {:.1f}, so a chain sticks "
    "wherever one was high by chance. Use about {:,.0f} times as many particles or draws in each, "
    "which brings that to 1."
)
_INFLATED = (
    "Gradient noise and the length of the steps inflate the spread of the draws, by up to about "
    "{:.0%}. Leave the step size unset, or divide it by {:,.0f}. A larger batch is less noisy."
)


class Diagnostic(NamedTuple):
    """Whether something is wrong, and a sentence with gaps for figures. Those may be traced."""

    cause: Cause
    holds: Any
    sentence: str
    figures: tuple[Any, ...] = ()


def judge(result: R, diagnostics: list[Diagnostic] | None = None) -> tuple[R, tuple[str, ...]]:
    """The result with the status of the diagnostics, and their sentences unless traced.

    By default they are those that cost a small fraction of the time that sampling took.
    """
    if diagnostics is None:
        fixed = result if is_concrete(result) else jax.lax.stop_gradient(result)
        diagnostics = [*all_but_disagreement(fixed), rough_disagreement(fixed)]
    status = unreliable_if(result._status, causes_of(diagnostics) != 0)
    return result.replace(status=status), sentences_of(diagnostics)


def report(result: R) -> R:
    """`judge`, and issue the findings as one warning."""
    # Sentences need the draws on the host, but most runs have none.
    if is_afar(result) and _status(result) == Status.OK and resolution.too_narrow(result) is None:
        return result
    result, sentences = judge(result)
    warn(sentences)
    return result


@jax.jit
def _status(result: Record) -> Any:
    return judge(result)[0]._status


def is_afar(result: Record) -> bool:
    """Whether the draws are known and lie on an accelerator, where they are best judged."""
    on_device = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result.draws))
    return not devices.on_cpu() and is_concrete(result) and on_device


def warn(sentences: tuple[str, ...]) -> None:
    """Issue the findings, if there are any, as one warning."""
    if sentences:
        errors.warn("\n".join(sentences))


def causes_of(diagnostics: list[Diagnostic]) -> Any:
    """The flags of the diagnostics that hold, as one integer."""
    flags = (found.holds * np.int32(found.cause) for found in diagnostics)
    return functools.reduce(operator.or_, flags, np.int32(0))


def sentences_of(diagnostics: list[Diagnostic]) -> tuple[str, ...]:
    """A sentence for each cause that is known to hold. Of two for one cause, the first is kept."""
    first: dict[Cause, Diagnostic] = {}
    for found in diagnostics:
        if is_concrete(found) and found.holds:
            first.setdefault(found.cause, found)
            if found.sentence is _FAILED:  # all else would follow from it
                break
    return tuple(found.sentence.format(*found.figures) for found in first.values())


def from_steps(result: Record, num_draws: int, round_trips: Any) -> Iterator[Diagnostic]:
    """What the status, the counts and the last state show of a run of so many draws."""
    status, steps = result._status, result.num_chains * num_draws * result.thin
    failed = (status == Status.BAD_START.value) | (status == Status.BAD_ARGUMENT.value)
    yield Diagnostic(Cause.FAILED, failed, _FAILED, (status,))
    beside, checked = total(result.counts.rounded), steps / BOUND_CHECK_PERIOD
    often = beside > max(_SHARE_BESIDE_BOUND * checked, _TIMES_BESIDE_BOUND)
    yield Diagnostic(Cause.ROUNDING, often, _BESIDE_BOUND, (beside / max(checked, 1),))
    for (name, cause), sentence in _BY_COUNT.items():
        count = total(getattr(result.counts, name))
        yield Diagnostic(cause, count > 0, sentence, (count, steps))
    if round_trips is not None:  # R-hat cannot see a mode that no chain has found
        few = round_trips < _FEWEST_TRIPS * result.num_chains / result.thin
        yield Diagnostic(Cause.FEW_ROUND_TRIPS, few, _FEW_TRIPS)
    yield from _noise(result)
    for logdensity in find_field(result.state, "logdensity")[:1]:
        if logdensity.dtype.kind == "f":
            size = abs(as_float(logdensity)).min()
            rounded = (size * np.finfo(logdensity.dtype).eps > _LARGEST_ROUNDING) & (size < np.inf)
            yield Diagnostic(Cause.ROUNDING, rounded, _ROUNDED, (size, logdensity.dtype))


def count_round_trips(info: PyTree) -> Any:
    """The round trips of parallel tempering at the stored draws, or `None` for another kernel."""
    trips = find_field(info, "round_trips")
    return total(trips[0]) if trips else None


def split_disagreement(draws: PyTree, walkers: bool = False) -> Diagnostic:
    """Whether the chains, or their halves, plainly differ."""
    worst, name = _worst(mixing.rough_rhats(draws, walkers))
    sentence = "The chains disagree: split R-hat is {:.2f} for {}. " + DISAGREEMENT
    return Diagnostic(
        Cause.DISAGREEMENT, worst > mixing.LARGEST_ROUGH_RHAT, sentence, (worst, name)
    )


def all_but_disagreement(result: Record) -> list[Diagnostic]:
    """The cheap diagnostics that no costlier check makes sharper."""
    # A posterior that floats cannot resolve brings on the other faults, whose remedies are no use.
    narrow = resolution.too_narrow(result) if is_concrete(result) else None
    steps = from_steps(result, result.num_draws, count_round_trips(result.info))
    if narrow is not None:
        return [Diagnostic(Cause.ROUNDING, True, "{}", (narrow,))]
    return [*steps, _stuck(result), *_drift(result)]


def _noise(result: Record) -> Iterator[Diagnostic]:
    if isinstance(result.target, Noisy):
        variance, in_tail = variances_of_log(result.target, result.state.position, result.draws)
        yield Diagnostic(
            Cause.NOISE, variance > _NOISIEST**2, _TOO_NOISY, (variance**0.5, variance)
        )
        yield Diagnostic(
            Cause.NOISE, in_tail > _NOISIEST_TAIL**2, _NOISY_TAIL, (in_tail**0.5, in_tail / 4)
        )
    if hasattr(result.info, "inflation") and result.num_draws:
        share = as_float(result.info.inflation).mean()
        figures = ((1 + share) ** 0.5 - 1, share / (1 - UNADJUSTED_ACCEPTANCE))
        yield Diagnostic(Cause.NOISE, share > _MOST_INFLATION, _INFLATED, figures)


def _drift(result: Record) -> Iterator[Diagnostic]:
    # R-hat must be lenient with many short chains, but their mean is sharp.
    if result.num_chains >= ENOUGH_SHORT_CHAINS and 2 <= result.num_draws < mixing.ROUGH_DRAWS:
        worst, name = _worst(mixing.drifts(result.draws, result.has_walkers))
        yield Diagnostic(Cause.DRIFT, worst > mixing.LARGEST_DRIFT, _DRIFT, (name, worst))


def rough_disagreement(result: Record) -> Diagnostic:
    """Whether the chains plainly differ, judged from some of their draws."""
    if result.num_superchains and 0 < result.num_draws < mixing.ROUGH_DRAWS:
        return nested_disagreement(result, false_alarm=1e-4, tolerance=0.05)
    return split_disagreement(result.draws, result.has_walkers)


def nested_disagreement(result: Record, **limits: Any) -> Diagnostic:
    """Whether chains that shared a start still resemble each other."""
    worst, name = _worst(mixing.nested_excesses(result, **limits))
    return Diagnostic(Cause.DISAGREEMENT, worst > 0, _NESTED, (worst, name))


def _worst(values: PyTree) -> tuple[Any, str]:
    """The largest entry of a pytree, and its name unless it is traced."""
    worst = mixing.largest(values)
    for name, leaf in named_leaves(values) if is_concrete(worst) else ():
        if len(places := np.argwhere(leaf == worst)):
            return worst, f"{name}{places[0].tolist() or ''}"
    return worst, ""


def _stuck(result: Record) -> Diagnostic:
    stuck = mixing.stuck_chains(result)
    return Diagnostic(
        Cause.STUCK, stuck.any(), _STUCK, (stuck.sum(), result.num_chains, stuck.argmax())
    )


def total(counts: Any) -> Any:
    """A sum that cannot overflow."""
    return as_float(counts).sum()
