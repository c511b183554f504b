"""What the models for Markov chains share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.core.target import Target


class Model(Struct):
    """A target, a point to start from, and exact answers to hold a sampler to."""

    @property
    def target(self) -> Target:
        """The distribution. Its `args` are the parameters that one would differentiate by."""
        raise NotImplementedError

    @property
    def position(self) -> PyTree:
        """A starting point."""
        raise NotImplementedError


def as_reals(name: str, value: Any, ndim: int | None = 0) -> Any:
    """Finite floats with `ndim` axes, or with any number of axes if that is `None`."""
    array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be numeric, but it is {value!r}.")
    if ndim not in (None, array.ndim) or array.size == 0:
        wanted = {0: "one number", 1: "a vector of numbers"}.get(ndim, "an array of numbers")  # type: ignore[arg-type]
        raise ValueError(f"{name} must be {wanted}, but it has shape {array.shape}.")
    if is_concrete(array) and not np.all(np.isfinite(np.asarray(array))):
        raise ValueError(f"{name} must be finite, but it is {value}.")
    return array if array.dtype.kind == "f" else array.astype(float)


def as_counts(name: str, value: Any, ndim: int = 1) -> Any:
    """Observed counts, as floats."""
    counts = as_reals(name, value, ndim)
    if is_concrete(counts) and np.any((counts < 0) | (counts % 1 != 0)):
        raise ValueError(f"{name} must hold whole numbers, none negative, but it is {value}.")
    return counts


def choose(key: Array, *sizes: int) -> list[Array]:
    """An independent, uniform index below each size."""
    words = jax.random.key_data(noise.fold_in(key, jnp.arange(len(sizes))))[:, 0]
    return [(word % size).astype(jnp.int32) for word, size in zip(words, sizes, strict=True)]
