"""Particle filters: the hidden state of a state-space model, and the likelihood of its data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import is_tracing
from jaxmc.core.checks import as_key
from jaxmc.core.closures import closure_converted
from jaxmc.core.devices import entry_point
from jaxmc.core.guard import held_constant
from jaxmc.core.pytree import PyTree, Struct, identity, is_float, take
from jaxmc.exact.distribution import as_function
from jaxmc.smc.model import Process, as_arrays, as_scalar
from jaxmc.smc.particles import derivative_only
from jaxmc.smc.sequential import Run, as_steps, run


class StateSpace(Struct):
    """A hidden Markov chain x₀, x₁, …, x_T, with an observation yₜ of each state after x₀.

    Derivatives pass through a draw unless its density is given. In that case they hold the draw
    fixed and use the density, which is what a discrete state needs.

    Args:
        initial: `initial(key, *args)` draws x₀, which is any pytree.
        transition: `transition(key, previous, *args)` draws xₜ.
        log_observation: `log_observation(x, y, *args)` is log p(y | x).
        *args: The parameters. They are pytree leaves, so new values compile nothing again.
        log_initial: `log_initial(x, *args)` is log p(x₀).
        log_transition: `log_transition(previous, x, *args)` is log p(x | previous).

    Examples:
        >>> model = jaxmc.smc.StateSpace(
        ...     lambda key, rho: jax.random.normal(key),
        ...     lambda key, x, rho: rho * x + jax.random.normal(key),
        ...     lambda x, y, rho: jax.scipy.stats.norm.logpdf(y, x),
        ...     0.9)
        >>> model.args
        (0.9,)
    """

    initial: Callable[..., Any]
    transition: Callable[..., Any]
    log_observation: Callable[..., Any]
    args: tuple[PyTree, ...]
    log_initial: Any
    log_transition: Any

    def __init__(
        self,
        initial: Callable[..., Any],
        transition: Callable[..., Any],
        log_observation: Callable[..., Any],
        *args: PyTree,
        log_initial: Callable[..., Any] | None = None,
        log_transition: Callable[..., Any] | None = None,
    ) -> None:
        needed = {"initial": initial, "transition": transition, "log_observation": log_observation}
        self._set(args=args, **{name: as_function(name, f) for name, f in needed.items()})
        for name, f in {"log_initial": log_initial, "log_transition": log_transition}.items():
            self._set(**{name: None if f is None else as_function(name, f)})


@entry_point
def bootstrap_filter(
    key: Array, model: StateSpace, observations: PyTree, num_particles: int, **options: Any
) -> Run:
    """Move particles by the model's transition, and weigh them by p(yₜ | xₜ).

    The method is that of Gordon, Salmond and Smith (1993). `log_evidence` estimates
    log p(y₁, …, y_T), and `jax.grad` of it is a consistent estimate of the score. It is NaN if a
    parameter moves a jump, as in a discrete draw whose density is not given.

    Args:
        key: A random key.
        model: The `StateSpace` model.
        observations: y₁, …, y_T: a pytree with a leading axis of steps.
        num_particles: The size of the population.
        **options: Those of `run`. Unless `f` is given, `means` holds E[xₜ | y₁, …, yₜ].

    Examples:
        >>> model = jaxmc.smc.StateSpace(
        ...     lambda key: 0.0,
        ...     lambda key, x: x + jax.random.normal(key),
        ...     lambda x, y: jax.scipy.stats.norm.logpdf(y, x))
        >>> result = jaxmc.smc.bootstrap_filter(jax.random.key(0), model, [1.0], 10_000)
        >>> round(float(result.means[0]), 1)
        0.5
    """
    return _filter(key, _Filter(model, None), observations, num_particles, options)


@entry_point
def guided_filter(
    key: Array,
    model: StateSpace,
    proposal: Callable[..., tuple[PyTree, Array]],
    observations: PyTree,
    num_particles: int,
    **options: Any,
) -> Run:
    """Move particles by a proposal q that sees the observation (Doucet, Godsill and Andrieu 2000).

    The weight is p(xₜ | xₜ₋₁)p(yₜ | xₜ)/q(xₜ | xₜ₋₁, yₜ). Use it when observations are so precise
    that the transition seldom lands near them.

    Args:
        key: A random key.
        model: A `StateSpace` model that has `log_transition`.
        proposal: `proposal(key, previous, y, *args)` returns a draw x and log q(x | previous, y).
        observations: y₁, …, y_T: a pytree with a leading axis of steps.
        num_particles: The size of the population.
        **options: As for `bootstrap_filter`.

    Examples:
        With the best proposal, one step gives the exact likelihood, here that of N(0, 2) at 1.

        >>> logpdf = jax.scipy.stats.norm.logpdf
        >>> model = jaxmc.smc.StateSpace(
        ...     lambda key: 0.0,
        ...     lambda key, x: x + jax.random.normal(key),
        ...     lambda x, y: logpdf(y, x),
        ...     log_transition=lambda previous, x: logpdf(x, previous))
        >>> def proposal(key, previous, y):
        ...     x = (previous + y) / 2 + 0.5**0.5 * jax.random.normal(key)
        ...     return x, logpdf(x, (previous + y) / 2, 0.5**0.5)
        >>> result = jaxmc.smc.guided_filter(jax.random.key(0), model, proposal, [1.0], 8)
        >>> round(float(result.log_evidence), 3)
        -1.516
    """
    if isinstance(model, StateSpace) and model.log_transition is None:
        raise ValueError("A guided filter weighs by p(x | previous). Give model a log_transition.")
    process = _Filter(model, as_function("proposal", proposal))
    return _filter(key, process, observations, num_particles, options)


class _Filter(Process):
    model: StateSpace
    proposal: Any

    advice_on_nan = "Check the parameters, and return 0 from log_observation where y is missing."
    advice_on_collapse = "Use more particles or a guided filter, and look there for an outlier."

    def start(self, key: Array) -> tuple[PyTree, Array]:
        model = self.model
        x = as_arrays(model.initial(key, *model.args))
        if model.log_initial is None:
            return x, jnp.zeros(())
        x = lax.stop_gradient(x)
        return x, derivative_only(as_scalar("log_initial", model.log_initial(x, *model.args)))

    def advance(self, key: Array, previous: PyTree, y: PyTree) -> tuple[PyTree, Array]:
        model, log_ratio = self.model, jnp.float32(0)
        if self.proposal is None:
            x = as_arrays(model.transition(key, previous, *model.args))
        else:
            x, log_q = as_arrays(self.proposal(key, previous, y, *model.args))
        if model.log_transition is not None:
            x = lax.stop_gradient(x)
            log_p = as_scalar("log_transition", model.log_transition(previous, x, *model.args))
            if self.proposal is None:
                log_ratio = derivative_only(log_p)
            else:
                log_ratio = log_p - lax.stop_gradient(as_scalar("proposal's log q", log_q))
        log_fit = as_scalar("log_observation", model.log_observation(x, y, *model.args))
        # A proposal may leave the support, where the observation's density means nothing.
        return x, jnp.where(log_ratio == -jnp.inf, -jnp.inf, log_ratio + log_fit)

    def restart(self, key: Array, drawn: PyTree) -> tuple[PyTree, PyTree]:
        if self.model.log_initial is None:
            return self.start(key)
        return drawn, self.model.log_initial(drawn, *self.model.args)

    def readvance(
        self, key: Array, previous: PyTree, y: PyTree, drawn: PyTree
    ) -> tuple[PyTree, PyTree]:
        model = self.model
        if model.log_transition is None:
            x, log_p = as_arrays(model.transition(key, previous, *model.args)), 0.0
        else:
            x, log_p = drawn, model.log_transition(previous, drawn, *model.args)
        return x, (log_p, model.log_observation(x, y, *model.args))


def _filter(key: Array, process: _Filter, observations: PyTree, size: int, options: Any) -> Run:
    if not isinstance(model := process.model, StateSpace):
        raise TypeError(f"model must be a jaxmc.smc.StateSpace, not {type(model).__name__}.")
    observations = as_steps("observations", observations)
    if is_tracing():
        key, y = as_key(key), take(observations, 0)
        x = jax.eval_shape(lambda key: process.advance(key, process.start(key)[0], y)[0], key)
        if not all(map(is_float, jax.tree.leaves(x))):
            _refuse_blind_derivatives(key, model, x)
    return run(key, process, observations, size, **{"f": identity} | options)


def _refuse_blind_derivatives(key: Array, model: StateSpace, x: PyTree) -> None:
    """Raise if a discrete draw has no density, and may depend on what is being differentiated."""
    for draw, arguments, density in (
        (model.initial, (key, *model.args), model.log_initial),
        (model.transition, (key, x, *model.args), model.log_transition),
    ):
        if density is None:
            inputs = jax.tree.leaves((closure_converted(draw, *arguments), model.args))
            held_constant(
                [leaf for leaf in inputs if hasattr(leaf, "dtype") and is_float(leaf)],
                "The state has discrete parts, and autodiff cannot see how their draws depend on "
                "the parameters. Give the StateSpace model log_initial and log_transition.",
            )
