"""MCMC averages whose derivatives are those of the true expectation."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jaxmc.core.batch import by_member
from jaxmc.core.checks import as_key, check_callable
from jaxmc.core.devices import entry_point
from jaxmc.core.estimate import Estimate
from jaxmc.core.pytree import PyTree
from jaxmc.core.target import Target, as_target
from jaxmc.diff.covariance import Covariance
from jaxmc.diff.influence import influence
from jaxmc.diff.support.arguments import Observable, doubt_captures, float_args
from jaxmc.diff.support.draws import warn_if_unreliable
from jaxmc.diff.support.estimator import Estimator, Request
from jaxmc.diff.transport import Transport
from jaxmc.run import Result


@entry_point
def expectation(
    key: Array,
    f: Callable[[PyTree], PyTree],
    target: Any,
    position: PyTree,
    kernel: Any = None,
    *,
    estimator: Estimator | None = None,
    **sample_options: Any,
) -> PyTree:
    """The mean of f over Markov chains, such that autodiff gives the derivative of E f.

    The parameters may be in `Target.args`, in a closure of the log density, in the bounds of a
    constraint, and in a closure of f. It works under `grad`, `jacfwd`, `jacrev`, `hessian`, `jit`
    and `vmap`. For error bars, see `sensitivity` and `diff.derivative`.

    A parameter must not move a jump in f, or an edge of the support that is not the bound of a
    constraint, nor a kink if the derivative is of second order. Where that is seen, the derivative
    is NaN, with a `SamplingWarning` outside `jit`.

    Args:
        key: A random key.
        f: Maps a position to a pytree of real numbers or booleans. Written as
            `f(position, *args)`, it gets the target's args too.
        target: A log density, or a `Target`.
        position: A starting point, or a `Result` to go on from, as for `sample`.
        kernel: As for `sample`.
        estimator: `diff.Transport()` by default, or `Covariance()`, `Coupled()` or `Pathwise()`.
        **sample_options: Passed to `sample`, such as `num_draws`. `keep` is not allowed.

    Returns:
        A pytree of floats like f's output. Inside `jit`, where nothing can warn, it is NaN if the
        run failed, if its chains hardly moved, or if chains of 100 draws or more are far apart and
        differ in f too.

    Examples:
        >>> def mean_beta(alpha, key=jax.random.key(0)):
        ...     pumps = jaxmc.models.Pumps(alpha)
        ...     return jaxmc.expectation(key, lambda x: x["beta"], pumps.target, pumps.position)
        >>> bool(abs(jax.grad(mean_beta)(1.8) - 1.47) < 0.25)
        True
    """
    estimator, target = _checked(estimator, f, target, sample_options)
    request = Request(as_key(key), position, kernel, sample_options)
    return estimator.expectation(Observable.of(f, target), target, request)


@entry_point
def derivative(
    key: Array,
    f: Callable[[PyTree], PyTree],
    target: Target,
    position: PyTree,
    kernel: Any = None,
    *,
    estimator: Estimator | None = None,
    **sample_options: Any,
) -> Estimate:
    """The derivative of `expectation` in `target.args`, with an error, by any estimator.

    It takes the arguments of `expectation`, and its result is laid out as that of `sensitivity`.
    `Coupled` and `Pathwise` work in forward mode here, at a cost that grows with the number of
    entries in `target.args`.

    Examples:
        >>> pumps, key = jaxmc.models.Pumps(), jax.random.key(0)
        >>> slope = jaxmc.diff.derivative(key, lambda x: x["beta"], pumps.target, pumps.position)
        >>> bool(abs(slope.value[0] - 1.47) < 4 * slope.stderr[0])
        True
    """
    estimator, target = _checked(estimator, f, target, sample_options)
    params = float_args(target)
    request = Request(as_key(key), position, kernel, sample_options)
    slope = estimator.derivative(Observable.of(f, target), target, request)
    return doubt_captures(slope, f, target, params) if estimator.check else slope


@entry_point
@by_member
def sensitivity(
    f: Callable[[PyTree], PyTree],
    result: Result,
    *,
    wrt: str | Sequence[str] | None = None,
    check: bool = True,
    estimator: Estimator | None = None,
) -> Estimate:
    """The derivative of E f in the entries of `result.target.args`, from the draws at hand.

    It estimates E ∂f/∂args + Cov(f, s), with s = ∂log π/∂args (Giordano, Broderick and Jordan
    2018): how a posterior mean answers to each prior setting and data point. The error comes from
    the effective size of the terms. The bounds of constraints are held fixed.

    Args:
        f: Maps a position to a pytree of real numbers or booleans. If it depends on the args,
            write it as `f(position, *args)`.
        result: What `sample` returned, without `keep`, or a batch of such.
        wrt: The names of the args to differentiate by, as the log density or the model calls them,
            or keys of an arg that is a dict. Unset, it is all of them.
        check: Look for args that move an edge of the support or a jump in f, that repeat the
            bound of a constraint, or that f has captured. The derivative in those is wrong, and the
            status is then `UNRELIABLE`.
        estimator: `diff.Transport()` by default, or `diff.Covariance()`.

    Returns:
        An `Estimate` of a dict by the names in `wrt`, or else of a tuple like `args`. A leaf that
        is not a float has `None`. If f returns more than a scalar, the layout is that of
        `jax.jacobian`: one of those for each of its leaves, with that leaf's axes first.

    Examples:
        >>> pumps = jaxmc.models.Pumps()
        >>> result = jaxmc.sample(jax.random.key(0), pumps.target, pumps.position)
        >>> slope = jaxmc.sensitivity(lambda x: x["beta"], result)  # in args = (alpha,)
        >>> bool(abs(slope.value[0] - 1.47) < 4 * slope.stderr[0])
        True
    """
    check_callable("f", f)
    estimator = Transport() if estimator is None else estimator
    if not isinstance(estimator, Transport | Covariance):
        raise TypeError(
            f"estimator must be jaxmc.diff.Transport() or Covariance(), but it is {estimator!r}. "
            "The others run chains of their own: use diff.derivative."
        )
    slope = influence(f, result, check and estimator.check, isinstance(estimator, Transport), wrt)
    warn_if_unreliable(result)
    return slope


def _checked(estimator: Any, f: Any, target: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    check_callable("f", f)
    if estimator is not None and not isinstance(estimator, Estimator):
        raise TypeError(
            "estimator must be jaxmc.diff.Transport(), Covariance(), Coupled() or Pathwise(), "
            f"but it is {estimator!r}."
        )
    if options.get("keep") is not None:
        raise ValueError(
            "keep cannot be used here, because the derivative needs whole positions. "
            "Let f pick what it needs, and use thin to save memory."
        )
    return estimator or Transport(), as_target(target)
