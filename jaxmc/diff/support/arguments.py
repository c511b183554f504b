"""An f that depends on the target's args: handed them, as it should be, or holding copies."""

import contextlib
import functools
import operator
import types
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete
from jaxmc.core.checks import asks_for_more
from jaxmc.core.closures import as_pytree_function
from jaxmc.core.estimate import Estimate
from jaxmc.core.pytree import PyTree, Struct, is_float, static
from jaxmc.core.target import Target
from jaxmc.diff.support.doubts import describe, doubt
from jaxmc.diff.support.jacobians import count_entries
from jaxmc.run import Result

Place = tuple[Any, ...]  # an index into a target's args, and perhaps a key in that dict


class Observable(Struct):
    """The user's f as a function of the position alone. `args` is empty if it takes none."""

    f: Callable[..., PyTree]
    args: tuple[PyTree, ...]
    takes_args: bool = static()

    @staticmethod
    def of(f: Any, target: Target) -> "Observable":
        if not isinstance(f, Observable):
            f = Observable(as_pytree_function(_reused(f)), (), asks_for_more(f))
        return f.replace(args=target.args) if f.takes_args else f

    def __call__(self, position: PyTree) -> PyTree:
        return self.f(position, *self.args)


def doubt_captures(estimate: Estimate, f: Any, target: Target, params: PyTree) -> Estimate:
    """Warn if f holds some of the float args for itself, and mark their derivative unreliable."""
    if isinstance(f, Observable) or asks_for_more(f):
        return estimate
    held = list(_held_by(f, set()))
    flags = jax.tree.map(
        lambda arg, param: param is not None and any(_is(arg, *x) for x in held),
        *(target.args, params),
    )
    names = describe(flags, "args")
    return doubt(
        estimate,
        bool(names),
        f"f has captured {names}, so the derivative misses how f itself changes with that. Write "
        "it as f(position, *args), and pass the args on, as in target.sites(position, *args). If "
        "the captured value is meant to stay fixed, pass check=False.",
    )


def _reused(f: Any) -> Any:
    """The last function with f's code, if it is bound to the same objects.

    A lambda in a loss is a new function at each call, for which all would be compiled again.
    """
    if type(f) is not types.FunctionType or vars(f):
        return f

    def bindings(function: Any) -> list[Any]:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        defaults = function.__defaults__ or ()
        return [function.__globals__, function.__kwdefaults__, len(defaults), *defaults, *cells]

    latest = _latest_with(f.__code__)
    with contextlib.suppress(IndexError, ValueError):  # there is none, or a cell is empty
        if all(map(operator.is_, bindings(earlier := latest[0]), bindings(f))):
            return earlier
    latest[:] = [f]
    return f


@functools.lru_cache(64)
def _latest_with(code: types.CodeType) -> list[Any]:
    return []


def _held_by(node: Any, seen: set[int]) -> Iterator[tuple[Any, bool]]:
    """The numbers in reach of a function by plain variables, and whether each is a target's."""
    if id(node) in seen:
        return
    seen.add(id(node))
    inner: Any = ()
    if isinstance(node, types.FunctionType):
        is_library = str(node.__module__).startswith(("jax.", "jaxmc.", "numpy"))
        inner = _variables(node, follow_globals=not is_library).values()
        reads_target = "target" in node.__code__.co_names
        inner = [x.target if isinstance(x, Result) and reads_target else x for x in inner]
    elif isinstance(node, functools.partial):
        inner = node.func, *node.args, *node.keywords.values()
    elif isinstance(node, tuple | list | dict):
        inner = node.values() if isinstance(node, dict) else node
    elif isinstance(node, Struct) and callable(node):  # a target, or its `sites`
        yield from ((leaf, True) for leaf in jax.tree.leaves(node))
    elif isinstance(node, float | np.floating | np.ndarray | jax.Array):
        yield node, False
    elif not isinstance(node, types.ModuleType | type):
        inner = [getattr(node, "__wrapped__", None)] if callable(node) else ()
    for child in inner:
        yield from _held_by(child, seen)


def _variables(function: Any, follow_globals: bool) -> dict[Any, Any]:
    """The variables from outside that a plain function reads: cells, defaults and globals."""
    code, known = function.__code__, function.__globals__ if follow_globals else {}
    found = {name: known[name] for name in sorted(_names_in(code)) if name in known}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    return found | dict(enumerate(function.__defaults__ or ())) | (function.__kwdefaults__ or {})


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*inner)


def _is(arg: Any, held: Any, in_target: bool) -> bool:
    """A run copies its args, so values must be compared. One equal number alone is chance."""
    if arg is held:
        return True
    comparable = is_concrete(arg, held) and np.shape(arg) == np.shape(held) and is_float(held)
    if not (comparable and (in_target or np.size(arg) > 1)):
        return False
    return np.array_equal(np.asarray(held, np.asarray(arg).dtype), arg)


def float_args(target: Target, places: Collection[Place] | None = None) -> PyTree:
    """The target's args, with `None` for the leaves that are no floats, or not in these places."""

    def param(path: Any, leaf: Any) -> Array | None:
        place = tuple(getattr(step, "idx", getattr(step, "key", None)) for step in path[:2])
        wanted = places is None or place[:1] in places or place in places
        return jnp.asarray(leaf) if wanted and is_float(leaf) else None

    params = jax.tree.map_with_path(param, target.args)
    if not count_entries(params):
        raise ValueError(
            "The target has no float args to differentiate by. Write it as "
            "jaxmc.Target(logdensity, *args), with 1.0 and not 1."
        )
    return params


def with_args(target: Target, params: PyTree) -> Target:
    """The target with other values for its `float_args`."""
    args = jax.tree.map(lambda old, new: old if new is None else new, target.args, params)
    return target.replace(args=args)


def flat_gradient(function: Callable[[Target], Array], target: Target, params: PyTree) -> Array:
    """The gradient of a function of the target in these of its `float_args`, as one vector."""
    slopes = jax.grad(lambda params: function(with_args(target, params)))(params)
    return jnp.concatenate([jnp.ravel(slope) for slope in jax.tree.leaves(slopes)])


def flags_of(target: Target, params: PyTree) -> PyTree:
    """For each leaf of the args, whether it is among the `params`."""
    return jax.tree.map(lambda _, param: param is not None, target.args, params)


def find_args(target: Target, names: Any) -> dict[str, Place]:
    """Where the args lie that have these names: in the function's signature, or in a dict."""
    names = [names] if isinstance(names, str) else names
    if not (isinstance(names, list | tuple) and names and all(isinstance(x, str) for x in names)):
        raise TypeError(f"wrt must be the name of an argument, or a list of names, not {names!r}.")
    dicts = [(i, arg) for i, arg in enumerate(target.args) if isinstance(arg, dict)]
    places: list[tuple[Any, Place]] = [(key, (i, key)) for i, arg in dicts for key in arg]
    places += [(x, (i,)) for i, x in enumerate(target._names_of_args()[: len(target.args)])]
    found = {}
    for name in names:
        if len(matches := [place for known, place in places if known == name]) != 1:
            raise ValueError(
                f"wrt has {name!r}, which must name one of the target's args. "
                f"Their names are {[known for known, _ in places]}."
            )
        found[name] = matches[0]
        if not any(map(is_float, jax.tree.leaves(at(target.args, found[name])))):
            raise ValueError(f"{name} holds no floats to differentiate by. Write 1.0 and not 1.")
    return found


def at(args: tuple[PyTree, ...], place: Place) -> PyTree:
    return functools.reduce(operator.getitem, place, args)
