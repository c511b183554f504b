"""What the engine runs: a way to start a particle, and a way to move and weigh it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.devices import at_full_precision
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.exact.distribution import as_function


class Process(Struct):
    """The engine's view of a model. Both methods act on one particle."""

    advice_on_nan = "Return -inf for a particle that has no weight."
    advice_on_collapse = "Resample, use more particles, or make the moves follow the weights."

    def start(self, key: Array) -> tuple[PyTree, Array]:
        """A particle, and a log weight that is zero but may have derivatives."""
        raise NotImplementedError

    def advance(self, key: Array, particle: PyTree, data: PyTree) -> tuple[PyTree, Array]:
        """The moved particle, and the log of the factor that its weight gains."""
        raise NotImplementedError

    def restart(self, key: Array, drawn: PyTree) -> tuple[PyTree, PyTree]:
        """`start` after a nudge of the parameters, given what it drew before.

        A draw that derivatives hold fixed stays as it was. The log weight may come in parts.
        """
        return self.start(key)

    def readvance(
        self, key: Array, particle: PyTree, data: PyTree, drawn: PyTree
    ) -> tuple[PyTree, PyTree]:
        """The same for `advance`."""
        return self.advance(key, particle, data)


class Model(Process):
    """A Feynman-Kac model: the paths of a Markov chain, weighted by ∏ₜGₜ(xₜ₋₁, xₜ).

    Each function handles one particle, which is any pytree. `data` is one step's entry of the
    inputs that are given to `run`.

    Args:
        initial: `initial(key, *args)` draws x₀.
        move: `move(key, previous, data, *args)` draws xₜ.
        log_weight: `log_weight(previous, x, data, *args)` is log Gₜ, and may be −inf.
        *args: Parameters or data. They are pytree leaves, so new values compile nothing again.

    Examples:
        A fair walk, weighted to step up with probability p:

        >>> model = jaxmc.smc.Model(
        ...     lambda key, p: 0,
        ...     lambda key, x, t, p: x + jax.random.rademacher(key),
        ...     lambda previous, x, t, p: jnp.log(2 * jnp.where(x > previous, p, 1 - p)),
        ...     0.7)
        >>> model.args
        (0.7,)
    """

    initial: Callable[..., Any]
    move: Callable[..., Any]
    log_weight: Callable[..., Any]
    args: tuple[PyTree, ...]

    def __init__(
        self,
        initial: Callable[..., Any],
        move: Callable[..., Any],
        log_weight: Callable[..., Any],
        *args: PyTree,
    ) -> None:
        functions = {"initial": initial, "move": move, "log_weight": log_weight}
        self._set(args=args, **{name: as_function(name, f) for name, f in functions.items()})

    @at_full_precision
    def start(self, key: Array) -> tuple[PyTree, Array]:
        return as_arrays(self.initial(key, *self.args)), jnp.zeros(())

    @at_full_precision
    def advance(self, key: Array, particle: PyTree, data: PyTree) -> tuple[PyTree, Array]:
        moved = as_arrays(self.move(key, particle, data, *self.args))
        return moved, as_scalar("log_weight", self.log_weight(particle, moved, data, *self.args))


def as_arrays(particle: PyTree) -> PyTree:
    return jax.tree.map(jnp.asarray, particle)


def as_scalar(name: str, value: Any) -> Array:
    """Require that a user's function returned one number."""
    if jnp.shape(value) != ():
        raise ValueError(
            f"{name} must return a scalar for one particle, but it returned shape "
            f"{jnp.shape(value)}. Sum its terms with jnp.sum."
        )
    return jnp.asarray(value, jnp.result_type(value, jnp.float32))
