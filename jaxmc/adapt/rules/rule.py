"""What every rule of tuning does, and what passes from one rule to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import PyTree, Struct, align

# A change is the log of a ratio of scales. Past this one, what suited the old metric is forgotten.
UPHEAVAL = 1.0


class Tuner(Struct):
    """One chain's running tuning, in which each rule has its fields. Checkpoints hold it."""

    averaging: Any = None
    chees: Any = None
    statistic: PyTree = None
    count: Any = None
    parts: tuple["Tuner", ...] = ()


class Points(Struct):
    """Positions and gradients, for each part of a kernel whose tuning needs them."""

    vector: Any
    gradient: Any
    parts: tuple["Points", ...]


class Row(Struct):
    """What a chain records at one step of a window. Stacked, the rows are its history."""

    logdensity: Array
    points: Points


class Ended(NamedTuple):
    """The window that ended."""

    num_rows: Array
    is_initial: Array
    fits_metric: Array
    is_last: Array
    thinning: Array  # the steps from one row to the next
    is_probed: Array  # whether the rows are probes of the curvature, and no draws
    widening: Array | None  # as in `Shared`


class Gathered(NamedTuple):
    """The kernel that ran in a window, and all chains' tuners and points, by (chain, row)."""

    kernel: Any
    tuners: Tuner
    history: Points


class Pooled(NamedTuple):
    """The settings for the next window, as far as the rules have got."""

    kernel: Any
    upheaval: Array
    steps: Any  # in whitened units: as the window began, as it found best, and as the next begins
    tuner: Tuner = Tuner()  # the same for every chain
    change: Any = 0.0
    noise: Any = 0.0  # this and the next four are as in `metric_fit.Fit`
    misfit: Any = 0.0
    unexplained: Any = 0.0
    stiffness: Any = 0.0
    metric_rank: Any = None  # unless a metric is fitted
    late: bool = False  # whether the steps reach their final length only in the last window
    rescaling: Any = None  # the factor on the steps before and after `settle`

    def set(self, change: Any = 0.0, **settings: Any) -> "Pooled":
        """With new settings, which lie so far from the old."""
        kernel = self.kernel.replace(**settings)
        return self._replace(kernel=kernel, change=jnp.maximum(self.change, change))

    def restart(self, **fields: Any) -> "Pooled":
        """With these fields in the tuner that begins the next window."""
        return self._replace(tuner=self.tuner.replace(**fields))


class Moved(NamedTuple):
    """Particles after one step: their states, their reports, and weights that add up to 1.

    `first` is the kernel with the settings that the user gave.
    """

    first: Any
    states: Any
    infos: Any
    weights: Array

    def mean(self, values: PyTree) -> PyTree:
        def mean(x: Array) -> Array:
            weights = align(self.weights, x)
            return jnp.sum(weights * jnp.where(weights > 0, x, 0), 0)

        return jax.tree.map(mean, values)


class Rule:
    """How one quantity is tuned. A rule overrides the methods that it needs."""

    field = ""  # the kernel's field that holds the quantity, if one does

    def applies(self, kernel: Any) -> bool:
        """Whether the kernel declares this quantity, and the user left it unset."""
        raise NotImplementedError

    def guess(self, kernel: Any, state: Any) -> Any:
        """The kernel with a first value."""
        return kernel

    def start(self, kernel: Any, tuner: Tuner, state: Any, info: Any) -> Tuner:
        """A tuner that has seen nothing. Only the shapes of `info` may be used."""
        return tuner

    def trial(self, kernel: Any, tuner: Tuner, tuning: Any) -> Any:
        """The kernel for one chain's next step, while it is `tuning`."""
        return kernel

    def observe(self, kernel: Any, tuner: Tuner, old: Any, new: Any, info: Any) -> Tuner:
        """Learn from the step that `kernel` took from state `old` to state `new`."""
        return tuner

    def pool(self, pooled: Pooled, gathered: Gathered, window: Ended) -> Pooled:
        """Turn what all chains gathered into the next value."""
        raise NotImplementedError

    def settle(self, pooled: Pooled) -> Pooled:
        """Prepare for the last window."""
        return pooled

    def follow(self, kernel: Any, moved: Moved) -> Any:
        """The next value for a population, which is as good as a whole window at every step."""
        return kernel


def is_unset(kernel: Any, name: str) -> bool:
    if not hasattr(kernel, name):
        raise TypeError(f"{type(kernel).__name__} asks to tune {name}, but has no such field.")
    return getattr(kernel, name) is None


def follows_tuning(kernel: Any, name: str) -> bool:
    """Whether a setting is unset, and so are the step size and the metric that it rests on."""
    return all(is_unset(kernel, field) for field in ("step_size", "metric", name))
