"""NumPyro models as targets."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete
from jaxmc.core.checks import check_callable, positional_names
from jaxmc.core.constraints import Constraint
from jaxmc.core.devices import entry_point, full_precision
from jaxmc.core.pytree import PyTree, Struct, static
from jaxmc.core.traces import UserCode
from jaxmc.core.untraceable import explained
from jaxmc.interop import enumeration
from jaxmc.interop._optional import require
from jaxmc.interop.model_target import (
    Data,
    ModelTarget,
    Position,
    target_and_start,
    warn_of_predictions,
)
from jaxmc.interop.rows import map_rows


@entry_point
def from_numpyro(
    model: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> tuple["NumPyroTarget", Position]:
    """The posterior of `model(*args, **kwargs)` as a target, and a position to start from.

    A position is a dict of the latent sites' constrained values, so the draws are too. A support
    may depend on the data or on other sites. The start is the origin of the unconstrained
    coordinates, or a point found from there if the log density or its gradient is not finite at
    it. Any of its entries may be replaced. Discrete latent sites are summed out, by NumPyro's
    enumeration.

    The arrays and floats among the arguments become `target.args`: the positional ones in order,
    and then a dict of the keyword ones, if there are any. They can be differentiated by, and new
    values of the same shape compile nothing again. Other arguments, such as an `int` that sizes a
    plate, are fixed and stand there as `None`. So are the integer arrays of a model that hands
    its data to NumPy or to `if`, and the floats too if that is not enough.

    Args:
        model: A NumPyro model with no subsampling. Discrete latent sites need finite supports.
        *args: Its arguments.
        **kwargs: Its keyword arguments.

    Returns:
        The target and the position, for `jaxmc.sample`.

    Examples:
        >>> import numpyro
        >>> def model(rate):
        ...     numpyro.sample("wait", numpyro.distributions.Exponential(rate))
        >>> target, position = jaxmc.interop.from_numpyro(model, 1.0)
        >>> position
        {'wait': Array(1., dtype=float32)}
    """
    require("numpyro", "from_numpyro")
    check_callable("model", model)
    for kinds in (np.number, np.bool_), (np.inexact,), ():
        bound, data = _bind(model, args, kwargs, kinds)
        try:
            position, discrete = _origin(bound, data)
            break
        except (TypeError, IndexError):  # what a traced value raises where a concrete one is needed
            if not kinds:
                raise
    if discrete:
        require("funsor", "A model with discrete latent sites", "numpyro")
    _check_plates(bound, position | discrete, data, bool(discrete))
    fixed = _fixed_supports(bound, position | discrete, data)
    if discrete and (moving := [name for name in position if name not in fixed]):
        raise ValueError(
            f"The support of {moving[0]!r} depends on data or on other sites, which cannot be "
            "combined with discrete latent sites. Sample it on a fixed support, and rescale it."
        )
    supports = {name: None if x.is_real else x for name, x in fixed.items() if name in position}
    bound = bound.replace(discrete=tuple(discrete))
    return target_and_start(NumPyroTarget, bound, data, position, supports)  # type: ignore[arg-type]


class NumPyroTarget(ModelTarget):
    """The `Target` that `from_numpyro` returns.

    Attributes:
        sites: Maps a position to the values of the latent and the deterministic sites. Pass it as
            `keep` to `jaxmc.sample`, or to `Result.estimate`. Called as `sites(position, *args)`,
            it uses those args for the target's, as `sensitivity` needs.

    Examples:
        >>> issubclass(jaxmc.interop.NumPyroTarget, jaxmc.Target)
        True
    """

    def _names_of_args(self) -> list[str]:
        by_position, _ = self.model.structure.children()
        return positional_names(self.model.function.value)[: len(by_position.children())]


def _compared(method: Callable[..., Any]) -> Callable[..., Any]:
    """For a method that compiled code may hold, whose trace must then be checked before reuse."""

    def apply(_: Any, args: Any, options: Any) -> Any:
        return method(*args, **options)

    @functools.wraps(method)
    def compared(model: Any, *args: Any, **options: Any) -> Any:
        return model.function.call(apply, (model, *args), options)

    return compared


class _Model(Struct):
    """A model with its fixed arguments bound. It is called with the others."""

    function: UserCode = static()
    structure: Any = static()
    fixed: tuple[UserCode | None, ...] = static()
    kinds: tuple[type, ...] = static()  # of the arguments that are not fixed
    discrete: tuple[str, ...] = static(default=())

    def __call__(self, *data: PyTree, key: Any = 0) -> Any:
        """Neural network modules ask for a key even when nothing is drawn, to learn shapes."""
        from numpyro.handlers import seed

        given = iter(jax.tree.leaves(data))
        leaves = [next(given) if leaf is None else leaf.value for leaf in self.fixed]
        args, kwargs = jax.tree.unflatten(self.structure, leaves)
        with explained(), full_precision():
            return seed(self.function.value, key)(*args, **kwargs)

    def given(self, position: Position, data: Data, key: Any = 0) -> Callable[[], Any]:
        from numpyro.handlers import substitute

        return substitute(lambda: self(*data, key=key), position)

    def trace(self, position: Position, data: Data, key: Any = 0) -> dict[str, Any]:
        from numpyro.handlers import trace

        return trace(self.given(position, data, key)).get_trace()

    @_compared
    def log_joint(self, position: Position, data: Data) -> Array:
        from numpyro.infer.util import log_density

        if self.discrete:
            return enumeration.log_marginal(self.given(position, data))
        return log_density(self, data, {}, position)[0]

    @_compared
    def supports(self, position: Position, data: Data) -> dict[str, "_Support"]:
        trace = self.trace(position, data)
        return {name: _Support(trace[name]["fn"].support) for name in position}

    @_compared
    def constrain(self, free: Position, data: Data) -> Position:
        from numpyro.infer.util import constrain_fn

        return constrain_fn(self, data, {}, free)

    @_compared
    def derived(self, position: Position, data: Data) -> Position:
        values = _deterministic(self.trace(position, data))
        if not self.discrete:
            return values
        # One that depends on a discrete site has no single value, and enumeration gives it an axis.
        spread = _deterministic(enumeration.enumerated_trace(self.given(position, data)))
        return {k: x for k, x in values.items() if jnp.shape(spread[k]) == jnp.shape(x)}

    def observed(self, position: Position, data: Data) -> Position:
        sites = enumeration.observations(self.trace(position, data))
        return {name: jnp.asarray(site["value"]) for name, site in sites.items()}

    def pointwise(self, position: Position, data: Data) -> Position:
        if self.discrete:
            return enumeration.left_out(self.given(position, data))
        sites = enumeration.observations(self.trace(position, data))
        return {name: site["fn"].log_prob(site["value"]) for name, site in sites.items()}

    def labels(self) -> tuple[dict[str, Any], dict[str, list[str | None]]]:
        return {}, {}

    def predict(self, key: Array, rows: Position, data: Data, args: Any, kwargs: Any) -> Position:
        is_new = bool(args or kwargs)
        bound = _bind(self.function.value, args, kwargs, self.kinds) if is_new else (self, data)
        new, (data, new_data) = bound[0], jax.tree.map(jnp.asarray, (data, bound[1]))

        def simulate(key: Array, position: Position) -> tuple[Position, Position, Position]:
            first, second, third = jax.random.split(key, 3)
            if self.discrete:
                position = position | enumeration.draw_shared(first, self.given(position, data))
            trace, moved = new.trace(position, new_data, second), {}
            if is_new:
                moved = _moved(self.trace(position, data, second), trace, set(position))
            drawn = {k: site["value"] for k, site in trace.items() if enumeration.is_latent(site)}
            for index, (name, site) in enumerate(enumeration.observations(trace).items()):
                drawn[name] = _replicate(jax.random.fold_in(third, index), site)
            continuous = position.keys() - set(self.discrete)
            drawn = {k: x for k, x in drawn.items() if k not in continuous}
            return drawn | _deterministic(trace), moved, _factors(trace)

        keys = jax.random.split(key, len(next(iter(rows.values()))))
        drawn, moved, factors = map_rows(simulate, keys, rows)
        if is_concrete(moved, factors):
            held = [name for name, flags in moved.items() if np.any(flags)]
            varying = [name for name, x in factors.items() if np.ptp(np.asarray(x)) != 0]
            warn_of_predictions(held, "NumPyro's Predictive on the other draws", varying)
        return drawn


def _deterministic(trace: dict[str, Any]) -> Position:
    return {name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"}


def _replicate(key: Array, site: dict[str, Any]) -> Array:
    """A draw of the shape of the observations, even where no plate says what that is."""
    law, shape = site["fn"], jnp.shape(site["value"])
    batch = jnp.broadcast_shapes(law.batch_shape, shape[: len(shape) - law.event_dim])
    return law.expand(batch).sample(key)


def _factors(trace: dict[str, Any]) -> Position:
    observations = enumeration.observations(trace)
    sites = {k: x for k, x in trace.items() if x.get("is_observed") and k not in observations}
    return {name: jnp.sum(site["fn"].log_prob(site["value"])) for name, site in sites.items()}


def _moved(fitted: dict[str, Any], new: dict[str, Any], names: set[str]) -> Position:
    """For each of these sites, whether the new data change its law. They must keep its shape."""
    moved = {}
    for name in names & new.keys():
        if (before := fitted[name]["fn"].shape()) != (now := new[name]["fn"].shape()):
            raise ValueError(
                f"The site {name!r} was fitted with the shape {before}, and the new data give it "
                f"{now}. Give the effects of new groups a site of their own."
            )
        was, is_now = (x[name]["fn"].log_prob(fitted[name]["value"]) for x in (fitted, new))
        moved[name] = ~jnp.allclose(was, is_now, rtol=1e-4, atol=1e-4, equal_nan=True)
    return moved


class _Support(Constraint):
    """A NumPyro support, with NumPyro's bijection onto it."""

    support: Any

    @property
    def is_real(self) -> bool:
        from numpyro.distributions import constraints

        return type(getattr(self.support, "base_constraint", self.support)) is type(
            constraints.real
        )

    def constrain(self, free: Array) -> tuple[Array, Array]:
        transform = self._transform()
        value = transform(free)
        return value, jnp.sum(transform.log_abs_det_jacobian(free, value))

    def unconstrain(self, value: Array) -> Array:
        return self._transform().inv(value)

    def contains(self, value: Array) -> Array:
        return jnp.all(self.support(value))

    def _transform(self) -> Any:
        from numpyro.distributions import biject_to

        return biject_to(self.support)


def _bind(model: Any, args: Any, kwargs: Any, kinds: tuple[type, ...]) -> tuple[_Model, Any]:
    """Fix all arguments but the arrays and floats whose type is one of `kinds`."""

    def is_data(leaf: Any) -> bool:
        numeric = isinstance(leaf, jax.Array | np.ndarray | np.floating | float)
        dtype = getattr(leaf, "dtype", float)
        return numeric and any(jnp.issubdtype(dtype, kind) for kind in kinds)

    leaves, structure = jax.tree.flatten((args, kwargs))
    fixed = tuple(None if is_data(leaf) else UserCode(leaf) for leaf in leaves)
    args, kwargs = jax.tree.map(lambda leaf: leaf if is_data(leaf) else None, (args, kwargs))
    return _Model(UserCode(model), structure, fixed, kinds), (*args, kwargs) if kwargs else args


@jax.jit
@_compared
def _origin(model: _Model, data: Data) -> tuple[Position, Position]:
    """Values for the continuous latent sites, and for the discrete ones."""
    from numpyro.distributions import Delta
    from numpyro.handlers import substitute, trace
    from numpyro.infer import init_to_feasible

    def start(site: dict[str, Any]) -> Any:
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"The plate {site['name']!r} subsamples, which makes the log density random. "
                "Remove its subsample_size."
            )
        if not enumeration.is_latent(site) or site["fn"].has_enumerate_support:
            return None
        if site["fn"].support.is_discrete or isinstance(site["fn"], Delta):
            raise ValueError(
                f"The site {site['name']!r} is discrete and not observed, and its values cannot be "
                "enumerated. Pass its data, or write a jaxmc.Target and use mcmc.Gibbs."
            )
        return init_to_feasible(site)

    sites = trace(substitute(model, substitute_fn=start)).get_trace(*data)
    latent = {name: site for name, site in sites.items() if enumeration.is_latent(site)}
    values = {k: jnp.asarray(x["value"], jnp.result_type(x["value"])) for k, x in latent.items()}
    discrete = {k: values.pop(k) for k, site in latent.items() if site["fn"].has_enumerate_support}
    if not values:
        raise ValueError(
            "model has no latent sites that are continuous, so there is nothing to sample."
        )
    return values, discrete


def _check_plates(model: _Model, position: Position, data: Data, enumerates: bool) -> None:
    """As NumPyro's samplers do. Enumeration gives all entries of an unmarked axis one value."""
    from numpyro.util import _validate_model

    level = "error" if enumerates else "loose"
    jax.eval_shape(lambda *given: _validate_model(model.trace(*given), level), position, data)


def _fixed_supports(model: _Model, position: Position, data: Any) -> dict[str, _Support]:
    """The supports that stay concrete when the position and the data are traced."""
    supports = {}

    def collect(position: Position, data: Any) -> None:
        with jax.ensure_compile_time_eval():
            supports.update(model.supports(position, data))

    jax.eval_shape(collect, position, data)
    return {name: support for name, support in supports.items() if is_concrete(support)}
