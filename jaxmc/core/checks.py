"""Argument checks. Each passes over traced values, which cannot be inspected."""

import inspect
import numbers
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._compiler import is_concrete
from jaxmc.core import devices


def as_key(key: Any) -> jax.Array:
    """Return one typed PRNG key, given that or an old-style `PRNGKey`."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if key.shape != ():
            raise ValueError(
                f"key must be a single key, but it has shape {key.shape}. "
                "Pass one of them, or use jax.vmap."
            )
        return key
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    seed = key if isinstance(key, numbers.Integral) else 0
    raise TypeError(
        f"key must be a JAX random key, not {type(key).__name__}. "
        f"Make one with jax.random.key({seed})."
    )


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return a whole number of at least `minimum` as an `int`. A float such as 1e6 is accepted."""
    if not is_concrete(value):
        raise TypeError(
            f"{name} fixes a shape, so it cannot be traced. Pass a Python integer, "
            "or list it in jit's static_argnames."
        )
    array = np.asarray(value)
    if array.shape != () or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a whole number, but it is {value!r}.")
    if not np.isfinite(array) or array != np.floor(array) or array < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, but it is {value}.")
    return int(array)


def as_size(name: str, value: Any, minimum: int = 1, bytes_each: int = 32) -> int:
    """As `as_count`, for things that are indexed by an int32 and each take some memory."""
    count = as_count(name, value, minimum)
    if count >= 2**31:
        raise ValueError(f"{name} must be below 2**31, but it is {count:,}.")
    check_memory(f"{name}={count:,}", count * bytes_each, f"Lower {name}.")
    return count


def check_positive(name: str, value: Any) -> None:
    """Require finite, positive entries. `None`, an unset setting, passes."""
    if value is None or not is_concrete(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iufV":
        raise TypeError(f"{name} must be a positive number, but it is {value!r}.")
    if not np.all(np.isfinite(array) & (array > 0)):
        raise ValueError(f"{name} must be positive and finite, but it is {value}.")


def check_fraction(name: str, value: Any) -> None:
    """Require entries strictly between 0 and 1."""
    if is_concrete(value) and not np.all((np.asarray(value) > 0) & (np.asarray(value) < 1)):
        raise ValueError(f"{name} must lie strictly between 0 and 1, but it is {value}.")


def check_log_weights(log_weights: Any, axis: int | None = None) -> None:
    """Require no NaN or +inf, and some weight: in every row along `axis`, if that is given."""
    if not is_concrete(log_weights):
        return
    largest = np.asarray(log_weights).max(axis)
    if not np.all(largest < np.inf):
        raise ValueError("log_weights holds NaN or +inf. Use -inf for a weight of zero.")
    if np.any(largest == -np.inf):
        raise ValueError(
            "log_weights is -inf everywhere, so nothing has any weight. Make an entry finite. "
            "For importance weights, use a proposal that reaches the target's support."
        )


def check_callable(name: str, value: Any) -> None:
    """Require a function."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {type(value).__name__}.")


def asks_for_more(f: Any) -> bool:
    """Whether f needs more than a position, or names one and then takes `*args`."""
    parameters = _parameters(f)
    if len(parameters) < 2 or parameters[0].kind > parameters[0].POSITIONAL_OR_KEYWORD:
        return False
    second = parameters[1]
    return second.kind <= second.VAR_POSITIONAL and second.default is second.empty


def positional_names(f: Any) -> list[str]:
    """The names of the parameters that a function takes by position, if it tells them."""
    return [x.name for x in _parameters(f) if x.kind <= x.POSITIONAL_OR_KEYWORD]


def _parameters(f: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):
        return []


def check_memory(what: str, size: float, remedy: str, *, host: bool = False) -> None:
    """Refuse arrays of `size` bytes that the working device cannot hold, or NumPy if `host`."""
    if size > 2**28 and size > (limit := devices.host_memory() if host else devices.memory()):
        holder = "this machine" if host or devices.on_cpu() else "the device"
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, and {holder} has "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
