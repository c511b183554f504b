"""The costlier diagnostics of a run, which `sample` leaves until someone asks."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmc._compiler import is_concrete
from jaxmc.core.kernel import find_field
from jaxmc.diagnostics.arrays import AnyArray, as_float, namespace
from jaxmc.diagnostics.energy import bfmi
from jaxmc.diagnostics.layout import as_draws
from jaxmc.diagnostics.precision import ENOUGH_SHORT_CHAINS
from jaxmc.diagnostics.runs import checks, mixing
from jaxmc.diagnostics.runs.causes import Cause
from jaxmc.diagnostics.runs.checks import Diagnostic
from jaxmc.diagnostics.runs.record import Record
from jaxmc.diagnostics.table import Summary, tabulate

_SMALLEST_ESS = 400
_SMALLEST_BFMI = 0.3
_FEWEST_FOR_RHAT = 4
_MOST_SATURATED = 0.01  # of the trajectories
_RHAT = (
    "The chains disagree: R-hat is above {:.3g} for {:,} of {:,} parameters, and {:.3f} for {}. "
    + checks.DISAGREEMENT
)
_UNJUDGED = (
    "So few draws cannot show whether chains from separate starts agree. Keep at least 4, or give "
    "one start to 128 chains or more."
)
_LOW_ESS = (
    "The effective sample size (ESS) is only {:.0f} for {}. "
    f"Below {_SMALLEST_ESS}, error bars and R-hat are unreliable. Raise num_draws or thin."
)
_NO_ESS = (
    "ESS and R-hat have no meaning for {}: its draws are constant, too few or not finite. Check "
    "that the kernel moves it, or draw more."
)
_NO_DRAWS = "The run has no draws to judge."
_SATURATED = (
    "{:,.0f} of {:,} trajectories hit the maximum tree depth, so the chains move slowly. "
    "Reparameterise, check that the target is proper, or raise max_depth."
)
_RESTARTED = (
    "Warm-up restarted {:,} of {:,} chains (the first is chain {}) from a place of negligible "
    "mass. There may be several modes, so try other starts to see whether any that matters was "
    "missed."
)
_UNSETTLED = (
    "Warm-up had not settled after {:,} steps. Reparameterise, check that the target is proper, or "
    "set a larger num_warmup."
)
_LOW_BFMI = (
    f"E-BFMI is {{:.2f}}, below {_SMALLEST_BFMI}, so the tails are explored too slowly. "
    "Reparameterise: non-centre a hierarchy, or lighten heavy tails."
)
_NECK = (
    "The target has a neck or a spike, in which the log density rises {:.0f} above its median. The "
    "chains cannot get to its end, so some of its mass is missed. If it is a hierarchy's, sample "
    "standardised effects, and multiply them by their scale in the model."
)
_EARLIER = (
    "The run was given the status {} by a check that needs more than this result holds, such as "
    "its target or its earlier draws."
)


def examine(result: Record) -> tuple[Summary | None, list[Diagnostic]]:
    """The summary of a run's draws, if it has any, and all its diagnostics."""
    result, table = result.replace(draws=jax.tree.map(_real, result.draws)), None
    diagnostics = [*checks.all_but_disagreement(result), *_from_tuning(result)]
    if any(x.size for x in jax.tree.leaves(result.draws)):
        table = tabulate(as_draws(result))
        diagnostics += [*_disagreement(result, table), checks.rough_disagreement(result)]
        diagnostics += [*_imprecision(result, table), *_energy(result)]
    else:
        diagnostics.append(Diagnostic(Cause.NO_ESS, True, _NO_DRAWS))
    unexplained = (result._status != 0) & (checks.causes_of(diagnostics) == 0)
    return table, [*diagnostics, Diagnostic(Cause.FAILED, unexplained, _EARLIER, (result._status,))]


def _real(leaf: AnyArray) -> AnyArray:
    return leaf.real if leaf.dtype.kind == "c" else leaf


def _from_tuning(result: Record) -> Iterator[Diagnostic]:
    total = result.num_chains * result.num_draws * result.thin
    count, report = checks.total(result.counts.saturated), result.warmup
    yield Diagnostic(Cause.TREE_DEPTH, count > _MOST_SATURATED * total, _SATURATED, (count, total))
    xp = namespace(report)
    restarted = xp.asarray(report.restarted)
    figures = restarted.sum(), result.num_chains, restarted.argmax()
    yield Diagnostic(Cause.RESTARTS, restarted.any(), _RESTARTED, figures)
    yield Diagnostic(
        Cause.UNSETTLED, xp.logical_not(report.settled), _UNSETTLED, (report.num_steps,)
    )


def _disagreement(result: Record, table: Summary) -> Iterator[Diagnostic]:
    if result.num_superchains:
        yield checks.nested_disagreement(result, tolerance=0.01)
        return
    xp = namespace(table.rhat)
    size = xp.fmin(table.ess_bulk, table.ess_tail)
    limits = mixing.largest_rhats(result.num_chains, result.num_draws, size)
    high = table.rhat > limits
    worst = xp.where(high, table.rhat, 0).argmax()
    figures = mixing.LARGEST_RHAT, high.sum(), len(table), table.rhat[worst], _name(table, worst)
    yield Diagnostic(Cause.DISAGREEMENT, high.any(), _RHAT, figures)
    if result.num_draws < _FEWEST_FOR_RHAT and result.num_chains >= ENOUGH_SHORT_CHAINS:
        yield Diagnostic(Cause.NO_ESS, True, _UNJUDGED)


def _imprecision(result: Record, table: Summary) -> Iterator[Diagnostic]:
    xp = namespace(table.rhat)
    size = xp.fmin(table.ess_bulk, table.ess_tail)
    worst = xp.fmin(size, np.inf).argmin()
    yield Diagnostic(
        Cause.LOW_ESS, size[worst] < _SMALLEST_ESS, _LOW_ESS, (size[worst], _name(table, worst))
    )
    # A 0 or 1 among the moving entries of a leaf is structural, as a Cholesky factor's are.
    sizes = [math.prod(x.shape[2 + result.has_walkers :]) for x in jax.tree.leaves(result.draws)]
    fixed = (table.sd == 0) & ((table.mean == 0) | xp.isclose(table.mean, 1))
    leaves = xp.split(fixed, np.cumsum(sizes[:-1], dtype=int))
    unknown = xp.isnan(size) & ~xp.concatenate([flags & ~flags.all() for flags in leaves])
    yield Diagnostic(Cause.NO_ESS, unknown.any(), _NO_ESS, (_name(table, unknown.argmax()),))


def _energy(result: Record) -> Iterator[Diagnostic]:
    energy: Any = getattr(result.info, "energy", None)
    if np.ndim(energy) == 2 and result.num_draws >= mixing.STEPS_TO_CALL_STUCK:
        # Among hundreds of chains a few are low by chance.
        value = namespace(energy).quantile(bfmi(energy), 0.1, method="lower")
        yield Diagnostic(Cause.LOW_BFMI, value < _SMALLEST_BFMI, _LOW_BFMI, (value,))
    if np.ndim(energy) == 2 and (vectors := find_field(result.state, "vector")):
        # The energy of most laws rises further than it falls, and falls by a few √d at most. It
        # shows a neck if it falls further, by as much as if every width were halved.
        xp, dim = namespace(energy), vectors[0].shape[-1]
        low, median, high = xp.quantile(as_float(energy), xp.asarray([0.002, 0.5, 0.998]))
        limit = xp.maximum(2 * math.sqrt(dim) + dim * math.log(2), high - median)
        yield Diagnostic(Cause.NECK, median - low > limit, _NECK, (median - low,))


def _name(table: Summary, row: AnyArray) -> str:
    return table.names[row] if is_concrete(row) else ""
