"""Derivatives from a finished run, with errors from the autocorrelation of their terms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._compiler import is_concrete
from jaxmc.core.batch import by_member
from jaxmc.core.checks import check_memory
from jaxmc.core.devices import entry_point
from jaxmc.core.errors import warn_if
from jaxmc.core.estimate import Estimate
from jaxmc.core.frozen import Integrand
from jaxmc.core.pooled import evaluate, pool
from jaxmc.core.pytree import PyTree, Struct, is_float, stack
from jaxmc.core.status import Status
from jaxmc.core.target import Target
from jaxmc.diagnostics import jumps
from jaxmc.diagnostics.arrays import as_float
from jaxmc.diagnostics.twins import repeats_bound
from jaxmc.diff.support.arguments import (
    Observable,
    Place,
    at,
    doubt_captures,
    find_args,
    flags_of,
    flat_gradient,
    float_args,
)
from jaxmc.diff.support.controls import score_controls
from jaxmc.diff.support.doubts import anywhere, describe, doubt
from jaxmc.diff.support.draws import chain_mean, check_result, warn_if_unreliable, with_status
from jaxmc.diff.support.jacobians import count_entries, lay_out
from jaxmc.run import Result

_ROUNDING = 64  # of the terms' size. A field that cancels exactly leaves no other error.


def influence(f: Any, result: Result, check: bool, transports: bool, wrt: Any = None) -> Estimate:
    """`sensitivity`, by the covariance alone unless it `transports`."""
    draws, params, scores, places = _scores(result, wrt)
    observable = Observable.of(f, result.target)
    values = evaluate(Integrand(observable), draws)
    scores, axes = _centred(scores), _axes(result)
    controls = score_controls(observable, result, params) if transports else None

    def covariance(column: Any, entry: Any) -> Estimate:
        terms, rounding = column[:, None] * scores, 0
        if controls is not None:
            control = controls(entry)
            rounding = _ROUNDING * jnp.finfo(control.dtype).eps * abs(terms).mean(0)
            terms += as_float(control)
        if observable.takes_args:
            terms += as_float(evaluate(_Direct(observable, result.target, params, entry), draws))
        mean = chain_mean(terms.reshape(*axes, -1), result.has_walkers)
        return mean.replace(stderr=(mean.stderr**2 + rounding**2) ** 0.5)

    def of_leaf(leaf: Array, first: int) -> Estimate:
        columns = _centred(leaf).reshape(len(leaf), -1).T
        entries = np.arange(first, first + len(columns), dtype=np.int32)
        if is_concrete(columns, scores):
            found = stack(list(map(covariance, columns, entries)))
        else:
            found = lax.map(lambda pair: covariance(*pair), (jnp.asarray(columns), entries))
        return jax.tree.map(lambda x: x.reshape(leaf.shape[1:] + x.shape[1:]), found)

    leaves, structure = jax.tree.flatten(values)
    firsts = np.cumsum([0, *(leaf[0].size for leaf in leaves)])
    parts = list(map(of_leaf, leaves, firsts))
    value, stderr, ess = (
        lay_out(jax.tree.unflatten(structure, [getattr(part, name) for part in parts]), params)
        for name in ("value", "stderr", "ess")
    )
    estimate = _judged(Estimate(value, stderr, ess, dof=parts[0].dof), result, params, draws, check)
    if check:
        estimate = _judge_jumps(estimate, observable, flags_of(result.target, params), draws)
        estimate = doubt_captures(estimate, f, result.target, params)
    if places:
        estimate = _by_name(estimate, values, places)
    constant = anywhere([(as_float(leaf) == as_float(leaf)[0]).all() for leaf in leaves])
    if observable.takes_args:  # then a constant can have a derivative
        constant &= ~anywhere(jax.tree.map(lambda x: x != 0, value))
    return doubt(
        estimate,
        constant,
        "f took the same value at every draw, so its derivative of 0 ± 0 means nothing. For a rare "
        "event, raise num_draws.",
    )


@entry_point
@by_member
def log_normalizer_gradient(result: Result, *, check: bool = True) -> Estimate:
    """The gradient of log Z in `result.target.args`, which is E ∂log π/∂args.

    For a posterior whose log density keeps every term that depends on the args, Z is the evidence.

    Args:
        result: What `sample` returned, without `keep`.
        check: As for `sensitivity`.

    Returns:
        An `Estimate` of a tuple like `args`, with `None` for each leaf that is not a float.

    Examples:
        >>> pumps = jaxmc.models.Pumps()
        >>> result = jaxmc.sample(jax.random.key(0), pumps.target, pumps.position)
        >>> slope = jaxmc.diff.log_normalizer_gradient(result)
        >>> bool(slope.value[0] < -4 * slope.stderr[0])  # the data favour a smaller alpha
        True
    """
    draws, params, scores, _ = _scores(result, None)
    warn_if_unreliable(result)
    flat = chain_mean(scores.reshape(*_axes(result), -1), result.has_walkers)
    value, stderr, ess = lay_out((flat.value, flat.stderr, flat.ess), params)
    return _judged(Estimate(value, stderr, ess, dof=flat.dof), result, params, draws, check)


class _Score(Struct):
    target: Target
    params: PyTree

    def __call__(self, draw: PyTree) -> Array:
        return flat_gradient(lambda target: target(draw), self.target, self.params)


class _Direct(Struct):
    """The gradient in the args of one entry of f, at a fixed draw."""

    observable: Observable
    target: Target
    params: PyTree
    entry: Array

    def __call__(self, draw: PyTree) -> Array:
        def value(target: Target) -> Array:
            values = Integrand(Observable.of(self.observable, target))(draw)
            return ravel_pytree(values)[0][self.entry]

        return flat_gradient(value, self.target, self.params)


def _by_name(estimate: Estimate, outputs: PyTree, places: dict[str, Place]) -> Estimate:
    """With a dict in place of the tuple like the args that each leaf of f's outputs has."""

    def named(_: Any, args: tuple[PyTree, ...]) -> dict[str, PyTree]:
        return {name: at(args, place) for name, place in places.items()}

    fields = {name: getattr(estimate, name) for name in ("value", "stderr", "ess")}
    return estimate.replace(**{k: jax.tree.map(named, outputs, x) for k, x in fields.items()})


def _judge_jumps(estimate: Estimate, observable: Observable, flags: Any, draws: PyTree) -> Estimate:
    if not (observable.takes_args and any(map(is_float, jax.tree.leaves(draws)))):
        return estimate
    others = (False,) * len(jax.tree.leaves(observable.f))
    moving = (*others, *jax.tree.leaves(flags))
    return doubt(estimate, jumps.moves_jump(Integrand(observable), moving, draws), jumps.STEP)


def _axes(result: Result) -> tuple[int, ...]:
    return jax.tree.leaves(result.draws)[0].shape[: 2 + result.has_walkers]


def _centred(values: Any) -> Any:
    values = as_float(values)
    values = values - values[0]  # a constant becomes exactly 0
    return values - values.mean(0)


def _scores(result: Result, wrt: Any) -> tuple[PyTree, PyTree, Any, dict[str, Place] | None]:
    """The pooled draws, the args to differentiate by, their flat scores, and any named places."""
    factor, places = check_result(result), None if wrt is None else find_args(result.target, wrt)
    params = float_args(result.target, places.values() if places else None)
    draws = pool(result.draws, 2 + result.has_walkers)
    count, size = len(jax.tree.leaves(draws)[0]), count_entries(params)
    check_memory(
        f"The scores of {count:,} draws in {size:,} entries of args",
        32 * count * size,
        "Name those of interest in wrt, use thin, or take jax.grad of jaxmc.diff.reweight, which "
        "gives no error bars.",
    )
    scores = evaluate(_Score(result.target.replace(constraints=None), params), draws)
    return draws, params, as_float(scores) * as_float(factor), places


def _judged(
    estimate: Estimate, result: Result, params: PyTree, draws: PyTree, check: bool
) -> Estimate:
    estimate = with_status(estimate, result.status)
    warn_if(
        estimate.status == Status.NOT_FINITE.value,
        "Some derivatives are not finite, because f or the log density's derivative in that arg "
        "was NaN or infinite at a draw. The usual cause is jnp.where over sqrt or log.",
    )
    if not (check and any(map(is_float, jax.tree.leaves(draws)))):
        return estimate
    target = result.target.replace(constraints=None)
    floats, structure = jax.tree.flatten(flags_of(target, params))
    others = (False,) * len(jax.tree.leaves(target.logdensity))

    if jax.tree.leaves(constraints := result.target.constraints):
        twins = repeats_bound(target, (*others, *floats), constraints, draws)[len(others) :]
        names = describe(jax.tree.unflatten(structure, list(twins)), "args")
        remedy = "If they are equal by chance, pass check=False."
        estimate = doubt(estimate, twins.any(), f"{names} {jumps.TWIN} {remedy}")

    def moves_edge(moving: Any) -> Any:
        return jumps.moves_jump(target, (*others, *map(bool, moving)), draws, in_nats=True)

    found, names = moves_edge(floats), "An arg"
    if is_concrete(found) and found:  # each leaf costs a compilation, so only now tell them apart
        guilty = [
            flag and moves_edge(row) for flag, row in zip(floats, np.eye(len(floats)), strict=True)
        ]
        names = describe(jax.tree.unflatten(structure, guilty), "args") or names
    return doubt(estimate, found, f"{names} {jumps.EDGE} The other derivatives hold.")
