"""Runs whose draws are frozen for differentiation, and whether they can be trusted."""

import contextlib
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import TracedClosureError, is_concrete, is_staging, is_tracing
from jaxmc.core.closures import refreshed
from jaxmc.core.errors import warn_if
from jaxmc.core.estimate import Estimate
from jaxmc.core.kernel import find_field
from jaxmc.core.pooled import pool
from jaxmc.core.pytree import PyTree, is_float
from jaxmc.core.status import Status, graver, is_usable, unreliable_if
from jaxmc.core.target import Target
from jaxmc.core.untraceable import explained
from jaxmc.diagnostics.arrays import namespace
from jaxmc.diagnostics.layout import as_draws
from jaxmc.diagnostics.precision import estimate_of_mean
from jaxmc.diagnostics.runs import checks, mixing
from jaxmc.diff.support.doubts import anywhere
from jaxmc.diff.support.jacobians import constant
from jaxmc.run import Result, sample
from jaxmc.run.job import make_job
from jaxmc.run.sampling import run_eagerly

_FAR_APART, _FEWEST_TO_JUDGE = 2.0, 100  # an R-hat, and the draws of a chain
_PLAIN_OPTIONS = inspect.signature(make_job).parameters.keys()
_FEW = 0.25  # a share of the draws, or of the chains


def sample_frozen(key: Array, target: Target, position: PyTree, kernel: Any, **options: Any) -> Any:
    """`sample`, with no derivative passing into it. The result holds no target."""
    if not is_tracing():
        return sample(key, target, position, kernel, **options).replace(target=None)
    fixed, staged = lax.stop_gradient(target), []
    if not is_staging() and options.keys() <= _PLAIN_OPTIONS:
        # To look for traced values in closures, we trace the whole run. Mostly there are none.
        job = make_job(key, fixed, position, kernel, **options)
        with explained(), contextlib.suppress(TracedClosureError):
            if is_concrete(job.inputs):
                return checks.report(run_eagerly(job, None, None)).replace(target=None)

    def run() -> Result:
        result = sample(jax.random.clone(key), fixed, position, kernel, **options)
        staged.append(not is_concrete(result))
        return result.replace(target=None)

    result = constant(run)
    if staged[-1] and is_concrete(result):  # a closure made `sample` run blind, but we can see
        checks.report(result)
    return result


def soundness(result: Result) -> Any:
    """1, or NaN if the run failed. As a factor it spoils derivatives too, and indicators."""
    return jnp.where(is_usable(result._status), 1.0, jnp.nan)


def agreement(result: Result, values: PyTree) -> Any:
    """1, or NaN if a traced run plainly has not mixed. A bare average has no status to say so.

    `values` are those of f at the pooled draws. Chains may sit in modes that f cannot tell apart.
    """
    draws, values = lax.stop_gradient((result.draws, values))
    if is_concrete(draws) or result.num_draws < _FEWEST_TO_JUDGE:
        return 1.0
    axes = jax.tree.leaves(draws)[0].shape[: 2 + result.has_walkers]
    values = jax.tree.map(lambda x: x.reshape(axes + x.shape[1:]), values)
    apart, differ = (
        mixing.largest(mixing.rough_rhats(x, result.has_walkers)) for x in (draws, values)
    )
    return jnp.where((apart > _FAR_APART) & (differ > mixing.LARGEST_ROUGH_RHAT), jnp.nan, 1.0)


def liveliness(result: Result) -> Any:
    """1, or NaN if the chains of a traced run stood still, or diverged and hardly moved.

    Divergences alone prove too little: at a wall most trajectories end so, and the draws are right.
    """
    draws, num_steps = lax.stop_gradient(result.draws), result.num_draws * result.thin
    if is_concrete(draws) or not any(map(is_float, jax.tree.leaves(draws))):
        return 1.0  # one discrete state may hold nearly all the mass
    changes = [jnp.any(x[:, 1:] != x[:, :-1], range(2, x.ndim)) for x in jax.tree.leaves(draws)]
    moves = jnp.sum(jnp.any(jnp.stack(changes), 0), 1)
    failing = (2 * result.counts.divergent > num_steps) & (moves < _FEW * result.num_draws)
    failing |= mixing.stuck_chains(lax.stop_gradient(result.replace(target=None)))
    chances = result.num_chains * (num_steps - result.thin)
    still = ~jnp.any(moves) & (chances >= mixing.STEPS_TO_CALL_STUCK)
    return jnp.where(still | (jnp.mean(failing) >= _FEW), jnp.nan, 1.0)


def warn_if_unreliable(result: Result) -> None:
    """The run may have been made inside `jit`, or loaded, and so have warned nobody."""
    warn_if(
        result._status == Status.UNRELIABLE.value,
        "The run is unreliable, and so is any derivative from it: see result.warnings. If its "
        "chains follow a target that moves, go on with sample(key, target, result, retune=True).",
    )


def pooled_draws(result: Result) -> PyTree:
    return pool(lax.stop_gradient(result.draws), 2 + result.has_walkers)


def check_result(result: Any) -> Any:
    """Require one run that kept its target and whole positions. Return its `soundness`."""
    if not isinstance(result, Result):
        raise TypeError(f"result must come from jaxmc.sample, but it is {type(result).__name__}.")
    if result.target is None:
        raise ValueError("This Result has no target. Pass the target to jaxmc.load.")
    result._require_one("This function")
    warn_if(
        refreshed(result.target) is not result.target,
        "Something that the log density captures has changed since the run, so its draws may be "
        "from another law than the one that is now evaluated. Pass data as Target arguments.",
    )
    last = jax.tree.map(lambda x: x[:, -1], result.draws)
    final = find_field(result.state, "position")[0]
    whole: Any = jax.tree.map(jnp.shape, last) == jax.tree.map(jnp.shape, final)
    if whole:
        pairs = zip(jax.tree.leaves(last), jax.tree.leaves(final), strict=True)
        whole = sum(((a != b) & (a == a)).sum() for a, b in pairs) == 0
    if is_concrete(whole) and not whole:
        raise ValueError(
            "The derivative needs the log density at every draw, so the draws must be whole "
            "positions. Run sample without keep, and use thin to save memory."
        )
    return jnp.where(whole, soundness(result), jnp.nan)


def chain_mean(series: PyTree, walkers: bool = False, fits_tail: bool = True) -> Estimate:
    """`mean_estimate`, but a term that never varies is exact: many parameters have no effect."""
    estimate = estimate_of_mean(as_draws(series, walkers), fits_tail)
    xp, axes = namespace(series), 2 + walkers
    rows = pool(jax.tree.map(xp.asarray, series), axes)
    count = len(jax.tree.leaves(rows)[0])

    def mended(tree: PyTree, exact: float) -> PyTree:
        fixed = jax.tree.map(lambda x: (x == x[0]).all(0) & (count > 1), rows)
        return jax.tree.map(lambda x, flag: xp.where(flag, exact, x)[()], tree, fixed)

    return estimate.replace(stderr=mended(estimate.stderr, 0), ess=mended(estimate.ess, count))


def with_status(estimate: Estimate, status: Any) -> Estimate:
    """Give an estimate the status of its run, unless it is itself not finite."""
    xp = namespace(estimate, status)
    broken, vague = (
        anywhere(jax.tree.map(lambda x: ~xp.isfinite(x), tree))
        for tree in (estimate.value, estimate.stderr)
    )
    status = graver(unreliable_if(status, vague), broken * np.int32(Status.NOT_FINITE))
    return estimate.replace(status=status)
