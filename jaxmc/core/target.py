"""The distribution to sample: a log density, its arguments and its constraints."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.bounds import is_beside_bound, is_still_inside
from jaxmc.core.checks import check_callable, positional_names
from jaxmc.core.closures import closure_converted, original, refreshed
from jaxmc.core.devices import at_full_precision
from jaxmc.core.fixed import as_density, fix_args
from jaxmc.core.position import leaf_constraints
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.core.untraceable import explained


class Target(Struct):
    """An unnormalised log density, evaluated as `logdensity(position, *args)`.

    Args:
        logdensity: Returns a scalar. It sees constrained values and needs no Jacobian term.
        *args: Data, or parameters to differentiate by. They are pytree leaves, so new values of
            the same shape compile nothing again. Leaves that are not numbers, such as the
            activations of an Equinox module, stay fixed.
        constraints: A pytree prefix of the position that holds `jaxmc.constraints` objects. In a
            dict, a missing key means unconstrained.

    Examples:
        >>> target = jaxmc.Target(lambda x, rate: -rate * x, 2.0,
        ...                       constraints=jaxmc.constraints.Positive())
        >>> float(target(1.5)), float(target(-1.0))
        (-3.0, -inf)
    """

    logdensity: Callable[..., Any]
    args: tuple[PyTree, ...]
    constraints: PyTree
    # Coordinates that warm-up has learned, which `Chart` applies before the constraints.
    _bijection: Any = dataclasses.field(default=None, repr=False, kw_only=True)

    def __init__(
        self, logdensity: Callable[..., Any], *args: PyTree, constraints: PyTree = None
    ) -> None:
        check_callable("logdensity", logdensity)
        logdensity, args = as_density(logdensity), fix_args(args)
        self._set(logdensity=logdensity, args=args, constraints=constraints)

    def __call__(self, position: PyTree) -> Array:
        """The log density at a position, which is −inf where a constraint is broken."""
        value = self._evaluate(position)
        if self.constraints is None:
            return value
        for leaf, constraint in self._pair(position):
            if constraint is not None:
                value = jnp.where(constraint.contains(jnp.asarray(leaf)), value, -jnp.inf)
        return value

    def constrain(self, free: PyTree) -> PyTree:
        """The position that has the given unconstrained coordinates."""
        return self._constrain(free)[0]

    @at_full_precision
    def unconstrain(self, position: PyTree) -> PyTree:
        """The unconstrained coordinates of a position, in a pytree of the same structure."""
        leaves = [x if c is None else c.unconstrain(x) for x, c in self._pair(position)]
        return jax.tree.unflatten(jax.tree.structure(position), leaves)

    def unconstrained(self) -> "Target":
        """The law of the unconstrained coordinates, with the Jacobian included."""
        return self if self.constraints is None else Target(_free_logdensity, self)

    def _names_of_args(self) -> list[str]:
        """Those of the first so many, as the user's function calls them."""
        return positional_names(original(self.logdensity))[1:]

    def _drawn(self, key: Array) -> "Target":
        """The density that one evaluation sees. Only an `Estimated` target's depends on the key."""
        return self

    def _steady(self, key: Array) -> "Target":
        """The same, for looking at a start."""
        return self._drawn(key)

    @at_full_precision
    def _evaluate(self, position: PyTree) -> Array:
        with explained():
            return as_level("The log density", self.logdensity(position, *self.args))

    @at_full_precision
    def _constrain(self, free: PyTree) -> tuple[PyTree, Any]:
        pairs = [(v, 0) if c is None else c.constrain(v) for v, c in self._pair(free)]
        position = jax.tree.unflatten(jax.tree.structure(free), [value for value, _ in pairs])
        return position, sum(log_jacobian for _, log_jacobian in pairs)

    def _is_inside(self, position: PyTree) -> Array:
        """For each leaf, whether it meets its constraint."""
        return jnp.array([c is None or c.contains(x) for x, c in self._pair(position)])

    def _is_beside_bound(self, position: PyTree) -> Array:
        pairs = self._pair(position)
        return jnp.any(jnp.array([is_beside_bound(c, x) for x, c in pairs if c is not None], bool))

    def _pair(self, tree: PyTree) -> list[tuple[Any, Any]]:
        constraints = leaf_constraints(self.constraints, tree)
        return list(zip(jax.tree.leaves(tree), constraints, strict=True))


class Estimated(Target):
    """A target whose density can only be estimated. Whatever needs the density itself refuses."""

    _refusal = ""

    def _evaluate(self, position: PyTree) -> Array:
        raise TypeError(self._refusal)


def as_level(name: str, value: Any) -> Array:
    """What a log density or an energy returned, as one float."""
    if not isinstance(value, int | float) and not hasattr(value, "dtype"):
        raise TypeError(f"{name} must return a number, not {type(value).__name__}.")
    if jnp.shape(value) != ():
        raise ValueError(
            f"{name} must return a scalar, but it returned shape {jnp.shape(value)}. "
            "Sum its terms with jnp.sum."
        )
    return jnp.asarray(value, jnp.result_type(value, jnp.float32))


def _free_logdensity(free: PyTree, target: Target) -> Array:
    position, log_jacobian = target._constrain(free)
    value = target._evaluate(position) + log_jacobian
    # A proposal so far out that it rounds onto a bound is outside the support, whatever the
    # density makes of that. `_is_beside_bound` shows whether any mass is lost so.
    pairs = zip(jax.tree.leaves(free), target._pair(position), strict=True)
    inside = [is_still_inside(c, x, v) for v, (x, c) in pairs if c is not None]
    return jnp.where((value < jnp.inf) | jnp.all(jnp.array(inside, bool)), value, -jnp.inf)


def as_target(target: Any, estimated: type[Estimated] | tuple[()] = ()) -> Target:
    """Accept a `Target`, a log density, or a distribution that has `log_prob`.

    An `Estimated` target is refused, unless it is of the given class.
    """
    if isinstance(target, Estimated) and not isinstance(target, estimated):
        raise TypeError(target._refusal)
    if isinstance(target, Target):
        args = fix_args(target.args)
        return refreshed(target if args is target.args else target.replace(args=args))
    if hasattr(target, "log_prob"):
        return Target(target.log_prob)
    if not callable(target):
        raise TypeError(
            f"target must be a log density function or a jaxmc.Target, not {type(target).__name__}."
        )
    return Target(target)


def member_ranks(target: Target, shape: tuple[int, ...]) -> list[int]:
    """The number of axes that each leaf of a batch's target has in one member."""
    return [np.ndim(leaf) - len(shape) for leaf in jax.tree.leaves(target)]


def spread_over(target: Target, ranks: list[int], shape: tuple[int, ...]) -> Target:
    """A target for a batch of this shape. Leaves that have a member's `ranks` are shared by all."""
    leaves, structure = jax.tree.flatten(target)

    def spread(leaf: Any, rank: int) -> Any:
        own, xp = np.shape(leaf), jnp if isinstance(leaf, jax.Array) else np
        if len(own) == rank:
            return xp.broadcast_to(leaf, shape + own)
        if len(own) == rank + len(shape) and own[: len(shape)] == shape:
            return leaf
        raise ValueError(
            f"The target has an array of shape {own}, where each member of this batch had one with "
            f"{rank} axes. Give one like that for all members, or put the axes {shape} in front."
        )

    if len(leaves) != len(ranks):
        raise ValueError(
            f"The target holds {len(leaves)} arrays, but that of this batch held {len(ranks)}. "
            "Pass the data as arguments, as in Target(logdensity, data), and not in a closure."
        )
    return jax.tree.unflatten(structure, list(map(spread, leaves, ranks)))


def with_closure_converted(target: Target, position: PyTree) -> Target:
    """Make leaves of the traced values in the log density's closure, for positions like this one.

    `stop_gradient` of the result is then a constant, whatever the closure held.
    """
    return target.replace(logdensity=closure_converted(target.logdensity, position, *target.args))
