"""The graphs of a PyMC model, as functions of its constrained values and its data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.interop.graphs import Graph

VALUE = ""  # names the argument and the result of a transform, as no variable can


class Transform(NamedTuple):
    forward: Graph
    backward: Graph


def translate(model: Any, start: dict[str, np.ndarray], fixes_integers: bool) -> "Translation":
    """The same object while only the values of the data change, so that nothing compiles again."""
    shared = {x.name: x.get_value() for x in model.data_vars if hasattr(x, "get_value")}
    traced = {k: x for k, x in shared.items() if x.dtype.kind == "f" or not fixes_integers}
    lengths = [x.get_value() for x in model.dim_lengths.values() if hasattr(x, "get_value")]
    fixed = [*lengths, *(x for name, x in shared.items() if name not in traced)]
    state = (
        tuple(model.named_vars.values()),
        tuple(map(id, model.rvs_to_transforms.values())),
        tuple((x.shape, x.tobytes()) for x in fixed),
        tuple((name, tuple(labels or ())) for name, labels in model.coords.items()),
        jax.config.jax_enable_x64,
    )
    shapes = tuple((name, np.shape(x)) for name, x in (start | traced).items())
    if _reads_unnamed_data(model):
        return Translation(model, dict(shapes))
    return _remembered(model, shapes, state)


@functools.lru_cache(8)
def _remembered(model: Any, shapes: Any, state: Any) -> "Translation":
    return Translation(model, dict(shapes))


class Translation:
    """A model as it stands now. Later changes to the model do not reach it.

    Attributes:
        data: The names of the `pm.Data` that are inputs. All other shared values are constants.
        terms: The log density of each variable and potential, entry by entry.
        transforms: That of each free variable, in an order in which each needs only earlier ones.
    """

    def __init__(self, model: Any, shapes: dict[str, tuple[int, ...]]) -> None:
        import pytensor.tensor as pt

        self._free = {x.name: x for x in model.free_RVs}
        self._lengths, self._shapes = dict(model.dim_lengths), shapes
        self._variables = dict(model.named_vars)
        self._predicted = {x.name: x for x in (*model.observed_RVs, *model.deterministics)}
        self._inputs = {name: _input(model[name], shape) for name, shape in shapes.items()}
        observed = {x: model.rvs_to_values[x] for x in model.observed_RVs}
        everything = [*self._variables.values(), *observed.values(), *self._lengths.values()]
        self._values = {x: x.get_value() for x in _shared(everything)}
        self.data = tuple(name for name in shapes if name not in self._free)
        self.observed_variables = tuple(x.name for x in observed)
        self.potentials = tuple(x.name for x in model.potentials)
        self.coords = {k: list(x) for k, x in model.coords.items() if x is not None}
        self.dims = {name: list(dims) for name, dims in model.named_vars_to_dims.items()}

        self._known = {x: self._inputs[name] for name, x in self._free.items()} | observed
        self.terms = Graph(self._closed(self._log_terms(model.potentials)), self._inputs)
        self.derived = self._graph({x.name: x for x in model.deterministics})
        self.observed = self._graph({x.name: value for x, value in observed.items()})
        self.transforms: dict[str, Transform | None] = dict.fromkeys(self._free)
        for name, variable in self._free.items():
            if (transform := model.rvs_to_transforms[variable]) is not None:
                value, given = _input(variable, shapes[name]), variable.owner.inputs
                there = transform.forward(value, *given)
                free = there.type()
                log_jacobian = pt.sum(_plain(transform.log_jac_det(free, *given)))
                back = {VALUE: transform.backward(free, *given), "log_jacobian": log_jacobian}
                forward = self._graph({VALUE: there}, {VALUE: value})
                self.transforms[name] = Transform(forward, self._graph(back, {VALUE: free}))

    def simulator(
        self, fitted: dict[str, Any], new: dict[str, Any], seed: list[int]
    ) -> Callable[[dict[str, Any]], dict[str, np.ndarray]]:
        """A function from a position to a draw of the observed and deterministic variables."""
        import pytensor
        from pymc.pytensorf import compile as compile_graph

        values = self._values | {self._variables[k]: np.asarray(x) for k, x in fitted.items()}
        values |= self._new_values(new)
        inputs = {name: self._inputs[name] for name in self._free}
        changes = {
            x: pytensor.shared(np.asarray(v, x.dtype), shape=x.type.shape)
            for x, v in values.items()
        }
        self._check_sizes(changes)
        changes |= {x: inputs[name] for name, x in self._free.items()}
        outputs = pytensor.graph.clone_replace(list(self._predicted.values()), changes)
        options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        function = compile_graph(list(inputs.values()), outputs, random_seed=seed, **options)

        def simulate(position: dict[str, Any]) -> dict[str, np.ndarray]:
            try:
                drawn = function(*(np.asarray(position[k], x.dtype) for k, x in inputs.items()))
            except ValueError as error:
                if not new:
                    raise
                raise ValueError(
                    "The model cannot be simulated at the new data. If their length is new, give "
                    "the observed variable dims or shape=x.shape[0], or pass its pm.Data too."
                ) from error
            return dict(zip(self._predicted, drawn, strict=True))

        return simulate

    def outdated(self, fitted: dict[str, Any], new: dict[str, Any]) -> list[str]:
        """The free variables whose law depends on changed data, or on an observed variable."""
        from pytensor.graph.traversal import walk

        old = self._values | {self._variables[name]: x for name, x in fitted.items()}
        changed = {x for x, value in self._new_values(new).items() if _differs(value, old[x])}
        changed |= {self._variables[name] for name in self.observed_variables}
        free = set(self._free.values())

        def parents(x: Any) -> list[Any]:
            return [] if x.owner is None or x in free or _counts_columns(x) else x.owner.inputs

        return [k for k, x in self._free.items() if changed & set(walk(x.owner.inputs, parents))]

    def __reduce__(self) -> Any:
        return self.terms.__reduce__()

    def _new_values(self, new: dict[str, Any]) -> dict[Any, np.ndarray]:
        """Those of some data, and of the lengths of their dims."""
        known = [name for name, x in self._variables.items() if x in self._values]
        values = {}
        for name, given in new.items():
            if name not in known:
                raise ValueError(f"The model has no pm.Data named {name!r}. It has {known}.")
            variable, array = self._variables[name], np.asarray(given)
            if array.ndim != variable.ndim or (
                not np.array_equal(array.astype(variable.dtype), array, equal_nan=True)
                and variable.dtype[:5] != "float"
            ):
                raise ValueError(
                    f"The data {name!r} have {variable.ndim} axes and the type {variable.dtype}, "
                    f"but the new ones have the shape {array.shape} and the type {array.dtype}."
                )
            values[variable] = array
            for dim, length in zip(self.dims.get(name, ()), array.shape, strict=False):
                if self._lengths.get(dim) in self._values:
                    values[self._lengths[dim]] = np.asarray(length)
        return values

    def _check_sizes(self, changes: dict[Any, Any]) -> None:
        import pytensor

        shapes = pytensor.graph.clone_replace(
            [_plain(x).shape for x in self._free.values()], changes
        )
        found = pytensor.function([], shapes, mode="FAST_COMPILE")()
        for name, shape in zip(self._free, found, strict=True):
            if tuple(shape) != (fitted := self._shapes[name]):
                raise ValueError(
                    f"The variable {name!r} was fitted with the shape {fitted}, and the new data "
                    f"give it {tuple(shape.tolist())}. Predictions need the fitted groups."
                )

    def _log_terms(self, potentials: list[Any]) -> dict[str, Any]:
        from pymc.logprob import conditional_logp

        # Observations that are constants could otherwise be merged with equal ones.
        values = {x: value.type() for x, value in self._known.items()}
        found = conditional_logp(values)
        terms = _replace(
            [found[x] for x in values.values()], {values[x]: v for x, v in self._known.items()}
        )
        named = dict(zip((x.name for x in values), _without_zero_sum_checks(terms), strict=True))
        return named | self._given_variables({x.name: x for x in potentials})

    def _graph(self, outputs: dict[str, Any], own: dict[str, Any] | None = None) -> Graph:
        return Graph(self._closed(self._given_variables(outputs)), self._inputs | (own or {}))

    def _given_variables(self, outputs: dict[str, Any]) -> dict[str, Any]:
        return dict(zip(outputs, _replace(list(outputs.values()), self._known), strict=True))

    def _closed(self, outputs: dict[str, Any]) -> dict[str, Any]:
        """With inputs for the data, and constants for all else that is shared."""
        import pytensor.tensor as pt

        changes = {x: pt.constant(value) for x, value in self._values.items()}
        changes |= {self._variables[name]: self._inputs[name] for name in self.data}
        closed = dict(zip(outputs, _replace(list(outputs.values()), changes), strict=True))
        for name, output in closed.items():
            if _is_random(output):
                raise ValueError(
                    f"{name or 'A transform'} is random even when the free variables are given, "
                    "as it is with pm.Minibatch or pm.Simulator. Use the whole data."
                )
        return closed


def _input(variable: Any, shape: tuple[int, ...]) -> Any:
    """JAX needs static shapes. A length of 1 would make an axis broadcast, so it stays unsaid."""
    lengths = [n if n != 1 else old for n, old in zip(shape, variable.type.shape, strict=True)]
    return variable.type.clone(shape=tuple(lengths))(variable.name)


def _plain(variable: Any) -> Any:
    """Without the names that `pymc.dims` gives its axes."""
    return variable.values if hasattr(getattr(variable, "type", None), "dims") else variable


def _differs(new: np.ndarray, old: Any) -> bool:
    """By more than the rounding of the fitted data to float32."""
    return new.shape != np.shape(old) or not np.allclose(new, old, 1e-6, 0, equal_nan=True)


def _counts_columns(x: Any) -> bool:
    """Whether it is `data.shape[i]` for a later axis than the first, which new rows leave alone."""
    if type(x.owner.op).__name__ != "Subtensor" or x.ndim:
        return False
    whole, index = x.owner.inputs[:2]
    is_shape = whole.owner is not None and type(whole.owner.op).__name__ == "Shape"
    return is_shape and getattr(index, "data", 0) % whole.type.shape[0] != 0


def _replace(outputs: list[Any], changes: dict[Any, Any]) -> list[Any]:
    from pytensor.graph import clone_replace

    return clone_replace(outputs, changes) if outputs else []


def _shared(outputs: list[Any]) -> list[Any]:
    from pytensor.compile import SharedVariable
    from pytensor.graph import graph_inputs

    shared = [x for x in graph_inputs(outputs) if isinstance(x, SharedVariable)]
    return [x for x in shared if hasattr(x.type, "ndim")]  # and not a generator


def _reads_unnamed_data(model: Any) -> bool:
    named = {*model.data_vars, *model.dim_lengths.values()}
    return not named.issuperset(
        _shared([*model.named_vars.values(), *model.rvs_to_values.values()])
    )


def _is_random(output: Any) -> bool:
    from pytensor.graph import graph_inputs
    from pytensor.tensor.random.type import RandomType

    return any(isinstance(x.type, RandomType) for x in graph_inputs([output]))


def _without_zero_sum_checks(terms: list[Any]) -> list[Any]:
    """The transform holds such a sum at zero, but not to the 1e-9 that PyMC asks for in float64."""
    from pytensor.graph import ancestors

    def is_check(x: Any) -> bool:
        return x.owner is not None and "zerosum" in str(getattr(x.owner.op, "msg", ""))

    return _replace(terms, {x: x.owner.inputs[0] for x in ancestors(terms) if is_check(x)})
