"""PyTensor's graphs as JAX functions.

Where PyTensor would raise, JAX clamps an index and skips an assertion. So `Graph.check` has
PyTensor run the graph once, and faults that depend on floats, which a run moves, give NaN.
"""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.pytree import is_float
from jaxmc.interop.backend import backend

# As in PyMC's own sampler, a parameter out of range gives −inf.
_TO_MINUS_INFINITY = "local_check_parameter_to_ninf_switch"


class Graph:
    """A function from a dict that has at least the entries `reads`, to a dict like `outputs`.

    Args:
        outputs: PyTensor variables by name.
        inputs: The variables without an owner that they may depend on, by name.
    """

    __slots__ = ("_by_x64", "_errors", "_inputs", "_native", "_outputs", "reads")

    def __init__(self, outputs: Mapping[str, Any], inputs: Mapping[str, Any]) -> None:
        self._outputs, self._inputs = dict(outputs), dict(inputs)
        self._by_x64: dict[bool, Any] = {}  # since the constants are rounded in translation
        self._native: Any = None
        graph = self._translate()
        self.reads = tuple(k for k, x in zip(inputs, graph.inputs, strict=True) if graph.clients[x])
        self._errors = tuple({kind for node in graph.apply_nodes for kind in _errors(node.op)})

    def __call__(self, values: Mapping[str, Any]) -> dict[str, Array]:
        def argument(name: str) -> Any:
            dtype = jax.dtypes.canonicalize_dtype(self._inputs[name].dtype)
            return jnp.asarray(values[name], dtype) if name in self.reads else None

        if jax.config.jax_enable_x64 not in self._by_x64:
            self._translate()
        with warnings.catch_warnings():
            # PyTensor asks for float64 throughout, and gets float32 unless x64 is on.
            warnings.filterwarnings("ignore", "Explicitly requested dtype")
            found = self._by_x64[jax.config.jax_enable_x64](*map(argument, self._inputs)) or ()
        found, count = list(map(jnp.asarray, found)), len(self._outputs)
        if conditions := found[count:]:
            factor = jnp.where(jnp.stack(conditions).all(), 1, jnp.nan)
            found = [x * factor if is_float(x) else x for x in found]
        return dict(zip(self._outputs, found[:count], strict=True))

    def check(self, values: Mapping[str, Any]) -> None:
        """Raise if PyTensor would at these values, for an index or an assertion."""
        import pytensor
        from pytensor.compile import mode

        if not self._errors:
            return
        given = [np.asarray(values[name], x.dtype) for name, x in self._inputs.items()]
        with pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
            self._native = self._native or pytensor.function(
                list(self._inputs.values()),
                list(self._outputs.values()),
                mode=mode.FAST_COMPILE.including(_TO_MINUS_INFINITY),
                on_unused_input="ignore",
            )
            try:
                with contextlib.suppress(NotImplementedError):  # an operation that only JAX has
                    self._native(*given)
            except self._errors as error:
                cause = str(error).partition("\n")[0]
                hint = ", and count indices from 0" if isinstance(error, IndexError) else ""
                raise ValueError(
                    f"PyMC cannot evaluate this model: {cause} ({type(error).__name__}). "
                    f"Check its data{hint}."
                ) from error

    def __reduce__(self) -> Any:
        raise TypeError(
            "A target from PyMC cannot be pickled. Pickle the model, or save the result."
        )

    def _translate(self) -> Any:
        from pytensor.compile import mode
        from pytensor.graph import FunctionGraph

        graph = FunctionGraph(list(self._inputs.values()), list(self._outputs.values()), clone=True)
        with backend() as module, warnings.catch_warnings(), jax.ensure_compile_time_eval():
            mode.JAX.including(_TO_MINUS_INFINITY).optimizer.rewrite(graph)
            for condition in list(_moving_conditions(graph)):
                graph.add_output(condition)
            warnings.filterwarnings("ignore", "Skipping .* as JAX tracing would remove it")
            try:
                self._by_x64[jax.config.jax_enable_x64] = module.jax_funcify(graph)
            except NotImplementedError as error:
                raise ValueError(
                    f"PyTensor cannot translate this model to JAX ({error}). Rewrite that part, "
                    "or wrap the model's compiled functions in jaxmc.interop.from_numpy."
                ) from error
        return graph


def _errors(op: Any) -> tuple[type[Exception], ...]:
    """What an operation may raise in PyTensor and not in JAX."""
    if _is_indexing(op):
        return (IndexError,)
    if hasattr(op, "exc_type"):
        return (op.exc_type,)
    inner = [getattr(op, name, None) for name in ("fgraph", "true_branch", "false_branch")]
    ops = [node.op for graph in inner for node in getattr(graph, "apply_nodes", ())]
    ops += [op.core_op] if hasattr(op, "core_op") else []
    return tuple(kind for op in ops for kind in _errors(op))


def _is_indexing(op: Any) -> bool:
    return "Subtensor" in type(op).__name__


def _moving_conditions(graph: Any) -> Iterator[Any]:
    """That each assertion holds and each index is in range, of those that depend on floats."""
    import pytensor.tensor as pt
    from pytensor.graph.traversal import walk

    moving = {x for x in graph.inputs if x.dtype.startswith("float")}
    for node in graph.toposort():
        if moving.intersection(node.inputs) and not type(node.op).__name__.startswith("Shape"):
            moving.update(node.outputs)

    def needed(x: Any) -> list[Any]:
        """A branch that is not taken may be at fault."""
        inputs = x.owner.inputs if x.owner else []
        return inputs[:1] if x.owner and "IfElse" in type(x.owner.op).__name__ else inputs

    for node in dict.fromkeys(x.owner for x in walk(graph.outputs, needed) if x.owner):
        if hasattr(node.op, "exc_type"):
            yield from (pt.all(pt.as_tensor(x)) for x in node.inputs[1:] if x in moving)
        elif _is_indexing(node.op):
            for axis, index in _integer_indices(node):
                if index in moving:
                    index, length = pt.as_tensor(index), node.inputs[0].shape[axis]
                    yield pt.all((-length <= index) & (index < length))


def _integer_indices(node: Any) -> Iterator[tuple[int, Any]]:
    """Those of an indexing operation, each with its axis."""
    from pytensor.tensor.subtensor import indices_from_subtensor

    indices, axis = node.inputs[2 if "Inc" in type(node.op).__name__ else 1 :], 0
    if layout := getattr(node.op, "idx_list", None):
        indices = indices_from_subtensor(indices, layout)
    for index in indices:
        dtype = getattr(getattr(index, "type", None), "dtype", "")
        if "int" in dtype:
            yield axis, index
        is_new_axis = getattr(index, "data", index) is None
        axis += index.ndim if dtype == "bool" else not is_new_axis
