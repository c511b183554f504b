"""What a traced function does with its first argument on the way to its result."""

import enum
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._compiler import versions

# An operation that is missing here costs only time. A choice is continuous if its condition stands
# still, and the draws of `random_gamma` jump but have a derivative that allows for it.
_CONTINUOUS = """
    abs acos acosh add add_any asin asinh atan atanh bessel_i0e bessel_i1e broadcast_in_dim cbrt
    cholesky clamp concatenate conv_general_dilated convert_element_type copy cos cosh cumlogsumexp
    cummax cummin cumprod cumsum digamma div dot_general dynamic_slice dynamic_update_slice erf
    erf_inv erfc exp exp2 expm1 gather igamma igammac integer_pow lgamma log log1p logistic max min
    mul name neg optimization_barrier pad pow random_gamma reduce_max reduce_min reduce_prod
    reduce_sum reshape rev rsqrt scatter scatter-add select_n sin sinh slice split sqrt square
    squeeze stack sub tan tanh transpose triangular_solve unstack
"""
_CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "scan", "cond"
_COUNTS = "_poisson", "_binomial"  # their loops end for any parameter
_OPERATION = re.compile(r"= ([\w-]+)")


class Dependence(NamedTuple):
    """Whether the result may jump, and the names of the operations that the argument may reach."""

    may_jump: bool
    operations: set[str]


class _Link(enum.IntEnum):
    """How a value depends on the argument."""

    NONE = 0
    STOPPED = 1  # only through `stop_gradient`
    CONTINUOUS = 2
    BROKEN = 3


def dependence(function: Callable[..., Any], first: Any, *rest: Any) -> Dependence:
    """Follow one array through a function. On an untested JAX, it may reach every operation."""
    program = jax.make_jaxpr(function)(first, *rest)
    if not versions.is_tested():
        return Dependence(True, set(_OPERATION.findall(str(program))))
    operations: set[str] = set()
    links = [_Link.CONTINUOUS] + [_Link.NONE] * len(jax.tree.leaves(rest))
    return Dependence(_Link.BROKEN in _follow(program.jaxpr, links, operations), operations)


def _follow(jaxpr: Any, given: list[_Link], operations: set[str]) -> list[_Link]:
    """The links of a program's results, from those of its arguments."""
    links = dict(zip(map(id, jaxpr.invars), given, strict=True))

    def read(variables: Any) -> list[_Link]:
        return [links.get(id(variable), _Link.NONE) for variable in variables]

    for equation in jaxpr.eqns:
        if any(operands := read(equation.invars)):
            results = _apply(equation, operands, operations)
            links.update(zip(map(id, equation.outvars), results, strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, operands: list[_Link], operations: set[str]) -> list[_Link]:
    name, link, results = equation.primitive.name, max(operands), equation.outvars
    operations.add(name)
    inner: list[Any] = [getattr(x, "jaxpr", x) for x in jax.tree.leaves(dict(equation.params))]
    inner = [x for x in inner if hasattr(x, "eqns") and equation.params.get("name") not in _COUNTS]
    choice, passed = (operands[0], operands[1:]) if name == "cond" else (_Link.NONE, operands)
    shapes = {(len(x.invars), len(x.outvars)) for x in inner}
    if name in _CALLS and shapes == {(len(passed), len(results))}:
        if name == "scan":
            return _follow_scan(equation, inner[0], passed, operations)
        branches = [_follow(x, passed, operations) for x in inner]
        return [max(choice, *links) for links in zip(*branches, strict=True)]
    for program in inner:
        _follow(program, [link] * len(program.invars), operations)
    if name == "stop_gradient" or link == _Link.STOPPED:
        return [_Link.STOPPED] * len(results)
    floats = all(jnp.issubdtype(getattr(x.aval, "dtype", bool), jnp.floating) for x in results)
    return [link if floats and name in _CONTINUOUS.split() else _Link.BROKEN] * len(results)


def _follow_scan(equation: Any, body: Any, links: list[_Link], operations: set[str]) -> list[_Link]:
    def count_unstacked(outer: Any, inner: Any) -> int:
        ranks = ([len(getattr(x.aval, "shape", ())) for x in side] for side in (outer, inner))
        return sum(a == b for a, b in zip(*ranks, strict=True))

    # The carry comes first among the results, and last among the operands that are not sliced.
    size, links = count_unstacked(equation.outvars, body.outvars), list(links)
    end = count_unstacked(equation.invars, body.invars)
    while True:
        results, before = _follow(body, links, operations), links[end - size : end]
        links[end - size : end] = after = list(map(max, before, results))
        if after == before:
            return after + results[size:]
