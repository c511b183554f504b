"""Reasons to doubt a run: a status under `jit`, and else sentences with a cause and a remedy."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxmc._compiler import is_concrete
from jaxmc.core import devices, errors
from jaxmc.core.kernel import find_field
from jaxmc.core.noisy import Noisy
from jaxmc.core.pytree import PyTree, named_leaves
from jaxmc.core.status import Status, doubted
from jaxmc.diagnostics import Summary, bfmi
from jaxmc.diagnostics.arrays import as_float, namespace
from jaxmc.diagnostics.precision import ENOUGH_SHORT_CHAINS
from jaxmc.mcmc.bases.subsampling import BatchInfo
from jaxmc.mcmc.mechanics.adjust import UNADJUSTED_ACCEPTANCE
from jaxmc.run import mixing, resolution
from jaxmc.run.noisiness import variance_of_log
from jaxmc.run.record import BOUND_CHECK_PERIOD, Record

R = TypeVar("R", bound=Record)
_SMALLEST_ESS = 400
_SMALLEST_BFMI = 0.3
_FEWEST_TRIPS = 5
_LARGEST_ROUNDING = 0.1  # nats
_SHARE_BESIDE_BOUND, _TIMES_BESIDE_BOUND = 0.003, 3  # a law that is flat there stays below one
_DISAGREEMENT = (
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
    "divergent": "{:,.0f} of {:,} steps diverged, so part of the target may be missed. "
    "Look for a wall, a jump or a narrow neck where they gather. Declare bounds as constraints, "
    "reparameterise, or take smaller steps, as with NUTS(target_acceptance=0.95).",
    "invalid": "{:,.0f} of {:,} steps met a NaN or +inf in the log density or its gradient, and "
    "those proposals were rejected. Return -inf outside the support, or declare constraints. "
    "If a Cholesky factor fails in float32, as a Gaussian process's does, enable x64.",
    "capped": "{:,.0f} of {:,} steps hit the cap of a loop in the kernel. Check that the target is "
    "proper, or raise the cap.",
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
_UNJUDGED = (
    "So few draws cannot show whether chains from separate starts agree. Keep at least 4, or give "
    "one start to 128 chains or more."
)
_FEWEST_FOR_RHAT = 4
_NOISIEST, _MOST_INFLATION = 1.7, 0.2
_TOO_NOISY = (
    "The estimates are too noisy: their log has a standard deviation of {:.1f}, so a chain sticks "
    "wherever one was high by chance. Use about {:,.0f} times as many particles or draws in each, "
    "which brings that to 1."
)
_INFLATED = (
    "Gradient noise and the length of the steps inflate the spread of the draws, by up to about "
    "{:.0%}. Leave the step size unset, or divide it by {:,.0f}. A larger batch is less noisy."
)


class Doubt(NamedTuple):
    """Whether something is wrong, and a sentence with gaps for figures. Those may be traced."""

    holds: Any
    sentence: str
    figures: tuple[Any, ...] = ()


def judge(result: R, doubts: list[Doubt] | None = None) -> tuple[R, tuple[str, ...]]:
    """The result with a status that shows the doubts, and their sentences unless they are traced.

    By default they are those that cost a small fraction of the time that sampling took.
    """
    if doubts is None:
        fixed = result if is_concrete(result) else jax.lax.stop_gradient(result)
        doubts = [*_all_but_disagreement(fixed), _rough_disagreement(fixed)]
    flags = [doubt.holds for doubt in doubts]
    status = doubted(result.status, namespace(flags).asarray([False, *flags]).any())
    return result.replace(status=status), _sentences(doubts)


def report(result: R) -> R:
    """`judge`, and issue the findings as one warning."""
    # Sentences need the draws on the host, but most runs have none.
    afar = not devices.on_cpu() and is_concrete(result) and _is_on_device(result.draws)
    if afar and _status(result) == Status.OK and resolution.too_narrow(result) is None:
        return result
    result, sentences = judge(result)
    warn(sentences)
    return result


@jax.jit
def _status(result: Record) -> Any:
    return judge(result)[0].status


def _is_on_device(draws: PyTree) -> bool:
    return all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(draws))


def warn(sentences: tuple[str, ...]) -> None:
    """Issue the findings, if there are any, as one warning."""
    if sentences:
        errors.warn("\n".join(sentences))


def thorough(result: Record, table: Summary) -> tuple[str, ...]:
    """All findings, with the rank-based ones from the summary."""
    sentences = (*_sentences(_all_but_disagreement(result)), *_from_tuning(result))
    disagreement = (*_disagreement(result, table),) or _sentences([_rough_disagreement(result)])
    return (*sentences, *disagreement, *_imprecision(result, table), *_energy(result))


def from_steps(result: Record, num_draws: int, round_trips: Any) -> Iterator[Doubt]:
    """What the status, the counts and the last state show of a run of so many draws."""
    status, total = result.status, result.num_chains * num_draws * result.thin
    failed = (status == Status.BAD_START.value) | (status == Status.BAD_ARGUMENT.value)
    yield Doubt(failed, _FAILED, (status,))
    beside, checked = _total(result.counts.rounded), total / BOUND_CHECK_PERIOD
    often = beside > max(_SHARE_BESIDE_BOUND * checked, _TIMES_BESIDE_BOUND)
    yield Doubt(often, _BESIDE_BOUND, (beside / max(checked, 1),))
    for name, sentence in _BY_COUNT.items():
        count = _total(getattr(result.counts, name))
        yield Doubt(count > 0, sentence, (count, total))
    if round_trips is not None:  # R-hat cannot see a mode that no chain has found
        yield Doubt(round_trips < _FEWEST_TRIPS * result.num_chains / result.thin, _FEW_TRIPS)
    yield from _noise(result)
    for level in find_field(result.state, "logdensity")[:1]:
        if level.dtype.kind == "f":
            size = abs(as_float(level)).min()
            rounded = (size * np.finfo(level.dtype).eps > _LARGEST_ROUNDING) & (size < np.inf)
            yield Doubt(rounded, _ROUNDED, (size, level.dtype))


def count_round_trips(info: PyTree) -> Any:
    """The round trips of parallel tempering at the stored draws, or `None` for another kernel."""
    trips = find_field(info, "round_trips")
    return _total(trips[0]) if trips else None


def split_disagreement(draws: PyTree, walkers: bool = False) -> Doubt:
    """Whether the chains, or their halves, plainly differ."""
    worst, name = _worst(mixing.rough_rhats(draws, walkers))
    sentence = "The chains disagree: split R-hat is {:.2f} for {}. " + _DISAGREEMENT
    return Doubt(worst > mixing.LARGEST_ROUGH_RHAT, sentence, (worst, name))


def _all_but_disagreement(result: Record) -> list[Doubt]:
    # A posterior that floats cannot resolve brings on the other faults, whose remedies are no use.
    narrow = resolution.too_narrow(result) if is_concrete(result) else None
    steps = from_steps(result, result.num_draws, count_round_trips(result.info))
    if narrow is not None:
        return [Doubt(True, "{}", (narrow,))]
    return [*steps, _stuck(result), *_drift(result)]


def _noise(result: Record) -> Iterator[Doubt]:
    if isinstance(result.target, Noisy):
        variance = variance_of_log(result.target, result.state.position)
        yield Doubt(variance > _NOISIEST**2, _TOO_NOISY, (variance**0.5, variance))
    if isinstance(result.info, BatchInfo) and result.num_draws:
        share = as_float(result.info.inflation).mean()
        figures = ((1 + share) ** 0.5 - 1, share / (1 - UNADJUSTED_ACCEPTANCE))
        yield Doubt(share > _MOST_INFLATION, _INFLATED, figures)


def _drift(result: Record) -> Iterator[Doubt]:
    # R-hat must be lenient with many short chains, but their mean is sharp.
    if result.num_chains >= ENOUGH_SHORT_CHAINS and 2 <= result.num_draws < mixing.ROUGH_DRAWS:
        worst, name = _worst(mixing.drifts(result.draws, result.has_walkers))
        yield Doubt(worst > mixing.LARGEST_DRIFT, _DRIFT, (name, worst))


def _sentences(doubts: list[Doubt]) -> tuple[str, ...]:
    known = [doubt for doubt in doubts if is_concrete(doubt)]
    return tuple(doubt.sentence.format(*doubt.figures) for doubt in known if doubt.holds)


def _rough_disagreement(result: Record) -> Doubt:
    if result.num_superchains and 0 < result.num_draws < mixing.ROUGH_DRAWS:
        return _nested_disagreement(result, false_alarm=1e-4, tolerance=0.05)
    return split_disagreement(result.draws, result.has_walkers)


def _nested_disagreement(result: Record, **limits: Any) -> Doubt:
    worst, name = _worst(mixing.nested_excesses(result, **limits))
    return Doubt(worst > 0, _NESTED, (worst, name))


def _worst(values: PyTree) -> tuple[Any, str]:
    """The largest entry of a pytree, and its name unless it is traced."""
    worst = mixing.largest(values)
    for name, leaf in named_leaves(values) if is_concrete(worst) else ():
        if len(places := np.argwhere(leaf == worst)):
            return worst, f"{name}{places[0].tolist() or ''}"
    return worst, ""


def _disagreement(result: Record, table: Summary) -> Iterator[str]:
    limit = mixing.largest_rhat(result.num_chains, result.num_draws)
    if result.num_superchains:
        yield from _sentences([_nested_disagreement(result, tolerance=0.01)])
    elif (count := np.sum(table.rhat > limit)) > 0:
        worst = int(np.nanargmax(table.rhat))
        yield (
            f"The chains disagree: R-hat is above {limit:.3g} for {count:,} of {len(table):,} "
            f"parameters, and {table.rhat[worst]:.3f} for {table.names[worst]}. {_DISAGREEMENT}"
        )
    elif result.num_draws < _FEWEST_FOR_RHAT and result.num_chains >= ENOUGH_SHORT_CHAINS:
        yield _UNJUDGED


def _imprecision(result: Record, table: Summary) -> Iterator[str]:
    size = np.fmin(table.ess_bulk, table.ess_tail)
    if np.any(size < _SMALLEST_ESS):
        worst = int(np.nanargmin(size))
        yield (
            f"The effective sample size (ESS) is only {size[worst]:.0f} for {table.names[worst]}. "
            f"Below {_SMALLEST_ESS}, error bars and R-hat are unreliable. Raise num_draws or thin."
        )
    # A 0 or 1 among the moving entries of a leaf is structural, as a Cholesky factor's are.
    sizes = [math.prod(x.shape[2 + result.has_walkers :]) for x in jax.tree.leaves(result.draws)]
    fixed = (table.sd == 0) & ((table.mean == 0) | np.isclose(table.mean, 1))
    leaves = np.split(fixed, np.cumsum(sizes[:-1], dtype=int))
    structural = np.concatenate([flags & ~flags.all() for flags in leaves])
    if np.any(unknown := np.isnan(size) & ~structural):
        yield (
            f"ESS and R-hat have no meaning for {table.names[np.argmax(unknown)]}: its draws are "
            "constant, too few or not finite. Check that the kernel moves it, or draw more."
        )


def _stuck(result: Record) -> Doubt:
    stuck = mixing.stuck_chains(result)
    return Doubt(stuck.any(), _STUCK, (stuck.sum(), result.num_chains, stuck.argmax()))


def _from_tuning(result: Record) -> Iterator[str]:
    total = result.num_chains * result.num_draws * result.thin
    if (count := _total(result.counts.saturated)) > 0.01 * total:
        yield (
            f"{count:,.0f} of {total:,} trajectories hit the maximum tree depth, so the chains "
            "move slowly. Reparameterise, check that the target is proper, or raise max_depth."
        )
    if np.any(restarted := np.asarray(result.warmup.restarted)):
        yield (
            f"Warm-up restarted {restarted.sum():,} of {len(restarted):,} chains (the first is "
            f"chain {restarted.argmax()}) from a place of negligible mass. There may be several "
            "modes, so try other starts to see whether any that matters was missed."
        )
    if not result.warmup.settled:
        yield (
            f"Warm-up had not settled after {int(result.warmup.num_steps):,} steps. "
            "Reparameterise, check that the target is proper, or set a larger num_warmup."
        )


def _energy(result: Record) -> Iterator[str]:
    energy = getattr(result.info, "energy", None)
    if (
        energy is not None
        and np.ndim(energy) == 2
        and result.num_draws >= mixing.STEPS_TO_CALL_STUCK
    ):
        values = np.asarray(bfmi(energy))
        # Among hundreds of chains a few are low by chance.
        value = np.quantile(values, 0.1, method="lower")
        if value < _SMALLEST_BFMI:
            yield (
                f"E-BFMI is {value:.2f}, below {_SMALLEST_BFMI}, so the tails are explored too "
                "slowly. Reparameterise: non-centre a hierarchy, or lighten heavy tails."
            )


def _total(counts: Any) -> Any:
    return as_float(counts).sum()
