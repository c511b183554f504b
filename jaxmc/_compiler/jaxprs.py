"""Rewrite the operations of a traced program, and of every program nested in it."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, primitives


def rewrite(
    closed: ClosedJaxpr,
    stand_in: Callable[[JaxprEqn], Callable[..., Any] | None],
    nested: bool = True,
) -> ClosedJaxpr:
    """Replace each operation for which `stand_in` gives a function of its operands.

    If `nested`, that function's own operations are offered to `stand_in` in turn.
    """
    done: dict[int, Any] = {}  # a function that is called twice stays one function
    seen: list[Any] = []  # keeps those ids in use

    def visit(node: Any) -> Any:
        if isinstance(node, tuple) and any(isinstance(x, Jaxpr | ClosedJaxpr) for x in node):
            items = [visit(item) for item in node]
            return type(node)(*items) if hasattr(node, "_fields") else tuple(items)
        if not isinstance(node, Jaxpr | ClosedJaxpr):
            return node
        if id(node) not in done:
            seen.append(node)
            if isinstance(node, Jaxpr):  # from JAX 0.12 on, the two classes are one
                done[id(node)] = node.replace(eqns=[visit_equation(eqn) for eqn in node.eqns])
            else:
                done[id(node)] = node.replace(jaxpr=visit(node.jaxpr))
        return done[id(node)]

    def visit_equation(eqn: JaxprEqn) -> JaxprEqn:
        if (function := stand_in(eqn)) is None:
            return eqn.replace(params={key: visit(value) for key, value in eqn.params.items()})
        operands: list[Any] = [var.aval for var in eqn.invars]
        shapes = [jax.ShapeDtypeStruct(operand.shape, operand.dtype) for operand in operands]
        called = jax.make_jaxpr(function)(*shapes)
        params = {"call_jaxpr": visit(called) if nested else called}
        return eqn.replace(primitive=primitives.closed_call_p, params=params)

    return visit(closed)


def has_only(params: dict[str, Any], *free: str, **fixed: Any) -> bool:
    """Whether each parameter is among the `free` ones, has its `fixed` value, or is `None`.

    A stand-in must not ignore a parameter that it has not been tested with.
    """
    return all(name in free or value == fixed.get(name) for name, value in params.items())
