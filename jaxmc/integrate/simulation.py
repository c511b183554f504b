"""The mean of a simulation."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jaxmc._compiler import noise
from jaxmc.core.checks import as_count, as_key
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.integrate.averaging.average import Average
from jaxmc.integrate.averaging.blocks import Index, for_each_key
from jaxmc.integrate.averaging.controls import Controlled, ControlVariates, with_controls
from jaxmc.integrate.averaging.rounds import as_tolerance, prepare, run
from jaxmc.integrate.averaging.stream import as_mesh


@entry_point
def estimate(
    key: Array,
    simulate: Callable[[Array], PyTree],
    n: int,
    *,
    tolerance: float | None = None,
    relative_tolerance: float | None = None,
    control: ControlVariates | None = None,
    covariance: bool = False,
    devices: Sequence[Any] | None = None,
    block_size: int | None = None,
) -> Average:
    """The mean of `simulate(key)` over n independent keys, with standard error sd/√n.

    Memory does not grow with n. Autodiff gives the pathwise derivative in whatever `simulate`
    closes over. If those parameters move a jump in its output, the derivative is NaN.

    Args:
        key: A random key. Draw i gets `jax.random.fold_in(key, i)`.
        simulate: Maps a key to a pytree of real numbers or booleans.
        n: The number of draws, at least 2. With a tolerance, the most that may be made.
        tolerance: Stop once the 95% interval of every entry is within ± this.
        relative_tolerance: Or within ± this share of the entry's size.
        control: `ControlVariates`, whose function gets the same key as `simulate`.
        covariance: Also estimate the covariance between entries, which `delta_method` needs.
        devices: Spread the draws over these, such as `jax.devices()`. The draws stay the same.
        block_size: The most draws to make at once, rounded down to a power of two. By default it
            suits the size of their arrays. It changes the result by rounding only.

    Returns:
        An `Average`. If its error cannot be trusted, its status and a `SamplingWarning` say why.

    Examples:
        >>> result = jaxmc.estimate(jax.random.key(0), jax.random.exponential, 10_000)
        >>> print(f"{result.value:.1f} ± {result.stderr:.2f}")
        1.0 ± 0.01
    """
    source = Simulation(noise.key_words(as_key(key)), with_controls("simulate", simulate, control))
    n, mesh = as_count("n", n, minimum=2), as_mesh(devices)
    goal = as_tolerance(tolerance, relative_tolerance)
    job = prepare("simulate", source, 1, n, control, covariance, block_size, goal)
    return run(job, mesh, goal)


class Simulation(Struct):
    """The source that calls a simulation with a key for each draw."""

    words: Array
    simulate: Controlled

    def __call__(self, group: Array, index: Index) -> PyTree:
        return for_each_key(self.simulate, self.words, index)
