"""What the targets of all modelling languages share."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxmc.core.closures import refreshed
from jaxmc.core.constraints import Constraint
from jaxmc.core.devices import at_full_precision
from jaxmc.core.errors import warn
from jaxmc.core.pytree import PyTree, Struct, static
from jaxmc.core.target import Target
from jaxmc.interop.starts import usable_start

Position = dict[str, Array]
Data = tuple[PyTree, ...]
T = TypeVar("T", bound="ModelTarget")


class Model(Protocol):
    """A model, as a pytree with no leaves. `data` is its target's args."""

    def log_joint(self, position: Position, data: Data) -> Array: ...

    def supports(self, position: Position, data: Data) -> dict[str, Any]:
        """The constraint of each latent variable, given the others."""

    def constrain(self, free: Position, data: Data) -> Position:
        """Map each variable in turn onto the support that the earlier ones give it."""

    def derived(self, position: Position, data: Data) -> Position:
        """The deterministic variables."""

    def observed(self, position: Position, data: Data) -> Position: ...

    def pointwise(self, position: Position, data: Data) -> Position:
        """For each observed variable, the log likelihood of each observation given the others."""

    def labels(self) -> tuple[dict[str, Any], dict[str, list[str | None]]]:
        """The labels along each named dimension, and the dimensions of some variables."""

    def predict(self, key: Array, rows: Position, data: Data, args: Any, kwargs: Any) -> Position:
        """A predictive draw for each row. The user's `args` and `kwargs` give any new data."""


class ModelTarget(Target):
    """A target that knows the model that it came from, and whether any support moves."""

    model: Any
    moves: bool = static(default=False)

    @property
    def sites(self) -> Callable[..., Position]:
        """A function from a position to the values of the latent and the deterministic variables.

        Pass it as `keep` to `jaxmc.sample`, or to `Result.estimate`. Called as
        `sites(position, *args)`, it uses those args for the target's, as `sensitivity` needs.
        """
        return _Sites(refreshed(self.model), self.args)

    @at_full_precision
    def unconstrain(self, position: Position) -> Position:
        return Target.unconstrain(self._frozen_at(position), position)

    def _constrain(self, free: Position) -> tuple[Position, Any]:
        if not self.moves:
            return super()._constrain(free)
        return self._frozen_at(self.model.constrain(free, self.args))._constrain(free)

    def _is_beside_bound(self, position: Position) -> Array:
        return Target._is_beside_bound(self._frozen_at(position), position)

    def _frozen_at(self, position: Position) -> Target:
        # A support depends on earlier variables alone, so the Jacobian is triangular, and its
        # determinant is that with the supports held still.
        if not self.moves:
            return self
        return Target(self.logdensity, constraints=self.model.supports(position, self.args))


def target_and_start(
    kind: type[T], model: Model, data: Data, start: Position, fixed: dict[str, Constraint | None]
) -> tuple[T, Position]:
    """`fixed` has the supports that depend on no data and no other variable.

    Only those go in `constraints`. Kernels that take the position apart use them, and meet the
    others as walls in the log density.
    """
    moving = tuple(name for name in start if name not in fixed)
    constraints = {name: support for name, support in fixed.items() if support is not None}
    density = _LogJoint(model, tuple(start), moving)
    target = kind(
        density, data, constraints if moving else constraints or None, model, bool(moving)
    )
    return target, usable_start(target, start)


def latent_rows(result: Any, rows: PyTree) -> Position | None:
    """A model's latent variables among a result's pooled draws, unless `keep` left any out."""
    target = getattr(result, "target", None)
    if not (isinstance(target, ModelTarget) and isinstance(rows, dict)):
        return None
    lead = 1 + result.has_walkers
    shapes = {name: x.shape[lead:] for name, x in result.state.position.items()}
    whole = all(name in rows and jnp.shape(rows[name])[1:] == x for name, x in shapes.items())
    return {name: rows[name] for name in shapes} if whole else None


def warn_of_predictions(held: Sequence[str], remedy: str, ignored: Sequence[str]) -> None:
    """`held` are the latent variables whose law has changed, and `ignored` are potentials."""
    if held:
        warn(
            f"The latent variables {list(held)} depend on data that are new or simulated, but the "
            "predictions hold them at their fitted values. That is wrong if they belong to the "
            f"fitted observations. To draw them afresh, use {remedy}."
        )
    if ignored:
        warn(
            f"The predictions ignore the terms {list(ignored)}, since a Potential or a factor "
            "cannot be simulated. They are right only if those are part of the prior. Write a "
            "term of the likelihood as an observed variable, such as a truncated or censored one."
        )


class _LogJoint(Struct):
    model: Model
    names: tuple[str, ...] = static()
    moving: tuple[str, ...] = static()

    def __call__(self, position: Position, *data: PyTree) -> Array:
        if not isinstance(position, dict) or set(position) != set(self.names):
            raise ValueError(
                f"position must be a dict of exactly the latent sites, {list(self.names)}. "
                "Start from the one that came with the target."
            )
        value = self.model.log_joint(position, data)
        supports = self.model.supports(position, data) if self.moving else {}
        for name in self.moving:
            value = jnp.where(supports[name].contains(position[name]), value, -jnp.inf)
        return value


class _Sites(Struct):
    model: Model
    data: Data

    def __call__(self, position: Position, *args: PyTree) -> Position:
        return position | self.model.derived(position, args or self.data)
