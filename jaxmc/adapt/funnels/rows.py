"""What a map is learned from: a window's draws and gradients, and the target's at other points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.dual import dot, library, those


class Oracle(NamedTuple):
    """The target's gradient at each of some rows, and the type that it computes in.

    `spent` counts the gradients that warm-up has taken so far.
    """

    gradients: Callable[[Any], Any]
    dtype: Any
    spent: Any = 0


class Rows(NamedTuple):
    """Only the rows that are `real` count. In NumPy there are no others."""

    x: Any
    g: Any
    real: Any

    def only(self, wanted: Any) -> "Rows":
        wanted = wanted & self.real
        real = wanted if library(wanted) is not np else wanted[wanted]
        return Rows(those(self.x, wanted), those(self.g, wanted), real)

    def sample(self, flags: np.ndarray, most: int) -> "Rows":
        """At most so many of the flagged rows, evenly spaced, with the real ones first."""
        xp, wanted = library(self.x), self.real & flags
        size, ranks = min(most, int(flags.sum())), xp.cumsum(wanted)
        place, total = np.arange(size), ranks[-1]
        index = xp.searchsorted(ranks, place * xp.maximum(total, size) // size + 1)
        index, real = xp.minimum(index, len(ranks) - 1), place < total
        return Rows(self.x[index], self.g[index], real).only(real)

    @property
    def count(self) -> Any:
        return self.real.sum().astype(self.x.dtype)

    def mean(self, values: Any) -> Any:
        return dot(self.real.astype(values.dtype), values) / self.count

    def median(self, values: Any) -> Any:
        """A value between the middle two, which no row equals."""
        xp, middle = library(values), self.real.sum() // 2
        ordered = xp.sort(xp.where(self.real[:, None], values, np.inf), 0)
        return (ordered[middle - 1] + ordered[middle]) / 2

    def centred(self, values: Any) -> Any:
        return (values - self.mean(values)) * self.real[:, None]

    def spread(self, values: Any) -> Any:
        return library(values).sqrt(self.mean(self.centred(values) ** 2))

    def size(self, values: Any) -> Any:
        """The geometric mean of the magnitudes, which a few draws in a neck cannot swamp."""
        xp = library(values)
        return xp.exp(self.mean(xp.log(abs(values) + xp.finfo(values.dtype).tiny ** 0.5)))
