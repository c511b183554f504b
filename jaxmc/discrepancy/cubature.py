"""The error of a cubature rule ∑wᵢf(xᵢ), for the worst integrand and for a random one."""

import math
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxmc.core.checks import check_positive
from jaxmc.core.devices import entry_point
from jaxmc.diagnostics.points import as_matrix, float_type
from jaxmc.discrepancy.distance import as_point_weights, discrepancy
from jaxmc.discrepancy.kernels import as_kernel
from jaxmc.discrepancy.laws import Law, as_law
from jaxmc.discrepancy.pairs import precisely


@entry_point
def worst_case_error(
    points: Any, law: Law, kernel: Callable[..., Any], *, weights: Any = None, norm: Any = 1.0
) -> Array:
    """The bound |E f − ∑wᵢf(xᵢ)| ≤ D·‖f‖, which some f in the kernel's space attains.

    Args:
        points: The nodes, (n, d).
        law: The law of integration: `Uniform`, `Normal` or an `Embedding`.
        kernel: As for `mmd`.
        weights: The rule's weights, 1/n by default. Unlike those of `mmd`, they are not scaled.
        norm: ‖f‖ in the kernel's space. If the weights sum to one, that of f less any constant.

    Returns:
        The bound (Hickernell, 1998).

    Examples:
        >>> from jaxmc.discrepancy import Centered, Uniform, worst_case_error
        >>> round(float(worst_case_error([0.25, 0.75], Uniform(), Centered(), norm=2.0)), 4)
        0.2887
    """
    check_positive("norm", norm)
    x = as_matrix(points)
    kernel = as_kernel(kernel, x.shape[1], x)
    weights = as_point_weights(weights, len(x), scale=False)
    arguments = kernel, x, weights, as_law(law, kernel, x.shape[1])
    dtype = float_type(points)
    return norm * precisely(discrepancy, dtype, *arguments, squared=False, unbiased=False)


@entry_point
def average_case_error(
    points: Any,
    law: Law,
    kernel: Callable[..., Any],
    *,
    weights: Any = None,
    scale: Any = 1.0,
    absolute: bool = False,
) -> Array:
    """The rule's typical error for an f drawn from a Gaussian process with covariance s²k.

    That error is normal with mean zero and standard deviation s·D. D already falls with the number
    of points, so there is no further factor 1/√n.

    Args:
        points: As for `worst_case_error`.
        law: As for `worst_case_error`.
        kernel: As for `worst_case_error`.
        weights: As for `worst_case_error`.
        scale: s.
        absolute: Give the mean absolute error √(2/π)·s·D, and not the root mean square.

    Returns:
        A scalar.

    Examples:
        >>> from jaxmc.discrepancy import Centered, Uniform, average_case_error
        >>> round(float(average_case_error([0.25, 0.75], Uniform(), Centered())), 4)
        0.1443
    """
    check_positive("scale", scale)
    error = worst_case_error(points, law, kernel, weights=weights, norm=scale)
    return math.sqrt(2 / math.pi) * error if absolute else error
