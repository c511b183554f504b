"""PyMC models as targets."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.constraints import Constraint
from jaxmc.core.devices import entry_point
from jaxmc.core.position import as_position
from jaxmc.core.pytree import Struct, static
from jaxmc.interop._optional import require
from jaxmc.interop.graphs import Graph
from jaxmc.interop.model_target import (
    Data,
    ModelTarget,
    Position,
    target_and_start,
    warn_of_predictions,
)
from jaxmc.interop.pymc_translation import VALUE, Transform, Translation, translate
from jaxmc.interop.rows import loop_rows


@entry_point
def from_pymc(model: Any) -> tuple[ModelTarget, Position]:
    """The posterior of a PyMC model as a target, and a position to start from.

    A position is a dict of the free variables' constrained values, under the model's names. The
    start is the model's initial point. `target.sites` adds the deterministic variables to a
    position, and `Result.to_arviz` has them too, with the model's dims and coords.

    `target.args` is one dict of the values that the model's `pm.Data` have now, or is empty if it
    has none. They can be differentiated by. Integers that set a shape are fixed, and left out.

    Args:
        model: A `pymc.Model` whose free variables are continuous. It is not changed.

    Returns:
        The target and the position, for `jaxmc.sample`.

    Examples:
        >>> import pymc as pm
        >>> with pm.Model() as model:
        ...     wait = pm.Exponential("wait", pm.Data("rate", 0.5))
        >>> target, position = jaxmc.interop.from_pymc(model)
        >>> float(position["wait"]), float(target.args[0]["rate"])
        (2.0, 0.5)
    """
    pymc = require("pymc", "from_pymc")
    if not isinstance(model, pymc.Model):
        raise TypeError(f"model must be a pymc.Model, not {type(model).__name__}.")
    if model.discrete_value_vars:
        raise ValueError(
            f"The variable {model.discrete_value_vars[0].name!r} is discrete and not observed. "
            "Sum it out, as pm.Mixture does, or write a jaxmc.Target and use mcmc.Gibbs."
        )
    if not model.free_RVs:
        raise ValueError("model has no free variables, so there is nothing to sample.")
    start = _initial_point(model)
    position = jax.tree.map(jnp.asarray, as_position(start))
    for fixes_integers in (False, True):
        graphs = translate(model, start, fixes_integers)
        values = {name: model[name].get_value() for name in graphs.data}
        bound, data = _Model(graphs), (values,) * bool(values)
        try:
            jax.eval_shape(_Model.log_joint, bound, position, data)
            jax.eval_shape(_Model.derived, bound, position, data)
            break
        except (TypeError, IndexError):  # what a traced value raises where a concrete one is needed
            if fixes_integers:
                raise
    supports = bound.supports(position, data)
    fixed = {name: x for name, x in supports.items() if x is None or not x.given}
    target, position = target_and_start(ModelTarget, bound, data, position, fixed)  # type: ignore[arg-type]
    for graph in graphs.terms, graphs.derived:
        graph.check((position if is_concrete(position) else start) | values)
    return target, position


class _Model(Struct):
    graphs: Translation = static()

    def log_joint(self, position: Position, data: Data) -> Array:
        return sum(map(jnp.sum, _call(self.graphs.terms, position, data).values()))  # type: ignore[return-value]

    def supports(self, position: Position, data: Data) -> dict[str, "_Support | None"]:
        known = _joined(position, data)
        return {name: _Support.of(x, known) for name, x in self.graphs.transforms.items()}

    def constrain(self, free: Position, data: Data) -> Position:
        known = _joined({}, data)
        for name, transform in self.graphs.transforms.items():
            support = _Support.of(transform, known)
            known[name] = free[name] if support is None else support.constrain(free[name])[0]
        return {name: known[name] for name in free}

    def derived(self, position: Position, data: Data) -> Position:
        return _call(self.graphs.derived, position, data)

    def observed(self, position: Position, data: Data) -> Position:
        return _call(self.graphs.observed, position, data)

    def pointwise(self, position: Position, data: Data) -> Position:
        terms = _call(self.graphs.terms, position, data)
        return {name: terms[name] for name in self.graphs.observed_variables}

    def labels(self) -> tuple[dict[str, Any], dict[str, list[str | None]]]:
        return self.graphs.coords, self.graphs.dims

    def predict(self, key: Array, rows: Position, data: Data, args: Any, kwargs: Any) -> Position:
        """PyMC draws them itself, since it can for more distributions than JAX can."""
        if args:
            raise TypeError(
                "Give a PyMC model's new data by name, as in predict(key, result, x=x)."
            )
        seed = noise.key_words(key).tolist()
        fitted = _joined({}, data)
        drawn = loop_rows(self.graphs.simulator(fitted, kwargs, seed), rows)
        remedy = "pm.sample_posterior_predictive(result.to_arviz(), sample_vars=...)"
        warn_of_predictions(self.graphs.outdated(fitted, kwargs), remedy, self.graphs.potentials)
        return drawn


class _Support(Constraint):
    """PyMC's transform of one variable, at the values of those that it depends on."""

    given: dict[str, Any]
    transform: Transform = static()

    @staticmethod
    def of(transform: Transform | None, known: dict[str, Any]) -> "_Support | None":
        if transform is None:
            return None
        names = {*transform.forward.reads, *transform.backward.reads} - {VALUE}
        return _Support({name: known[name] for name in names}, transform)

    def constrain(self, free: Array) -> tuple[Array, Array]:
        found = self.transform.backward(self.given | {VALUE: free})
        return found[VALUE].astype(free.dtype), found["log_jacobian"].astype(free.dtype)

    def unconstrain(self, value: Array) -> Array:
        return self.transform.forward(self.given | {VALUE: value})[VALUE].astype(value.dtype)

    def contains(self, value: Array) -> Array:
        free = self.unconstrain(value)
        if free.shape == value.shape:
            return jnp.all(jnp.isfinite(free))
        # A set of lower dimension, such as a simplex, is where the transform loses nothing.
        tolerance = jnp.finfo(value.dtype).eps ** 0.5 * jnp.max(jnp.abs(value))
        return jnp.all(jnp.abs(self.constrain(free)[0] - value) <= tolerance)


@functools.partial(jax.jit, static_argnums=0)
def _call(graph: Graph, position: Position, data: Data) -> Position:
    return graph(_joined(position, data))


def _joined(position: Position, data: Data) -> dict[str, Any]:
    return position | (data[0] if data else {})


def _initial_point(model: Any) -> dict[str, np.ndarray]:
    import pytensor
    from pymc.initial_point import make_initial_point_fn

    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return make_initial_point_fn(model=model, return_transformed=False)(0)
