"""Integrals over the unit cube, where one argument chooses how the points are placed."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._compiler import noise
from jaxmc.core.checks import as_count, as_key
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import PyTree, Struct, static
from jaxmc.integrate.averaging.allocation import run_allocated
from jaxmc.integrate.averaging.average import Average
from jaxmc.integrate.averaging.blocks import Index
from jaxmc.integrate.averaging.controls import Controlled, ControlVariates, with_controls
from jaxmc.integrate.averaging.rounds import as_tolerance, prepare, run
from jaxmc.integrate.averaging.stream import as_mesh
from jaxmc.integrate.designs import Antithetic, Design, Independent


@entry_point
def unit_cube(
    key: Array,
    f: Callable[[Array], PyTree],
    dim: int,
    n: int,
    design: Design | Antithetic | None = None,
    *,
    tolerance: float | None = None,
    relative_tolerance: float | None = None,
    control: ControlVariates | None = None,
    covariance: bool = False,
    devices: Sequence[Any] | None = None,
    block_size: int | None = None,
) -> Average:
    """The integral of f over (0, 1)^dim, as the mean of f at random points.

    A simulation that is written as a function of uniform numbers runs faster here than through
    `jaxmc.estimate`, and can use any design. Points lie strictly inside the cube, so an inverse
    CDF is finite at each. Memory does not grow with n, and autodiff gives pathwise derivatives.

    Args:
        key: A random key.
        f: Maps one point, of shape (dim,), to a pytree of real numbers or booleans.
        dim: The number of coordinates.
        n: The most evaluations of f to make. A design may use a few less; see the result's `n`.
        design: `Stratified`, `LatinHypercube`, `Sobol` or `Lattice`; `None` for independent
            points; or `Antithetic` of any of these.
        tolerance: As for `jaxmc.estimate`, with independent or Sobol points.
        relative_tolerance: Likewise.
        control: `ControlVariates`, whose function gets the same point as f.
        covariance: As for `jaxmc.estimate`.
        devices: As for `jaxmc.estimate`.
        block_size: As for `jaxmc.estimate`.

    Returns:
        An `Average`.

    Examples:
        >>> design = jaxmc.integrate.Stratified((16, 16))
        >>> disc = jaxmc.integrate.unit_cube(jax.random.key(0), lambda u: u @ u < 1, 2, 1e6, design)
        >>> round(4 * float(disc.value), 2)
        3.14
    """
    words, function = noise.key_words(as_key(key)), with_controls("f", f, control)
    paired = isinstance(design, Antithetic)
    base = design.design if isinstance(design, Antithetic) else design
    base = Independent() if base is None else base
    if not isinstance(base, Design):
        raise TypeError(f"design must be an object such as jaxmc.integrate.Sobol(), not {base!r}.")
    dim, mesh = as_count("dim", dim), as_mesh(devices)
    num_points = as_count("n", n, minimum=2 + 2 * paired) // (1 + paired)
    goal = as_tolerance(tolerance, relative_tolerance)
    if goal is not None and not base.extensible:
        raise ValueError(
            f"{type(base).__name__} needs all of its points, so it cannot stop at a tolerance. "
            "Use Sobol() or independent points."
        )
    points, num_groups, size, replicated, allocation = base.arrange(dim, num_points)
    if size < 2:
        raise ValueError(
            f"n = {n} is too small for {type(base).__name__}: each stratum or replicate needs two "
            f"{'pairs' if paired else 'points'}. Raise n, or use fewer strata or replicates."
        )
    job = prepare(
        "f",
        _Integrand(words, function, points, paired),
        num_groups,
        size,
        control=control,
        covariance=covariance,
        block_size=block_size,
        tolerance=goal,
        paired=paired,
        replicated=replicated,
    )
    if allocation is None:
        return run(job, mesh, goal)
    return run_allocated(job, num_points, allocation, mesh)


class _Integrand(Struct):
    words: Array
    f: Controlled
    points: Callable[[Array, Array, Index], Array]
    paired: bool = static()

    def __call__(self, group: Array, index: Index) -> PyTree:
        u = self.points(self.words, group, index)
        if self.paired:
            u = jnp.concatenate([u, 1 - u], axis=1)
        return jax.vmap(self.f, in_axes=1)(u)
