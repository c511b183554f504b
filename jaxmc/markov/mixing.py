"""How fast a finite chain forgets its start."""

import math

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.core.checks import as_count, check_fraction, check_memory
from jaxmc.core.errors import warn
from jaxmc.markov._arguments import as_array, as_law, as_matrix
from jaxmc.markov._reduction import solve_poisson
from jaxmc.markov.structure import closed_classes, is_reversible, period, stationary

_RESOLUTION = 1e-13  # of eigenvalues and distances, in float64
_MAX_DOUBLINGS = 62


def total_variation(
    matrix: ArrayLike, num_steps: int, *, start: ArrayLike | None = None
) -> np.ndarray:
    """The distance ½∑ⱼ|(μPᵗ)ⱼ − πⱼ| from the stationary law π at each time t.

    Args:
        matrix: The transition matrix.
        num_steps: The last time.
        start: A state, or a law μ over the states. By default, the worst state for each time,
            which costs a matrix product for each step.

    Returns:
        The distances at t = 0, …, `num_steps`.

    Examples:
        >>> jaxmc.markov.total_variation([[0.75, 0.25], [0.25, 0.75]], 2, start=0)
        array([0.5  , 0.25 , 0.125])
    """
    matrix, num_steps = as_matrix(matrix), as_count("num_steps", num_steps, 0)
    check_memory(
        "The distances", 8 * num_steps, "Lower num_steps, or use convergence_time.", host=True
    )
    laws, limit = _starts(start, len(matrix)), stationary(matrix)
    distances = np.empty(num_steps + 1)
    for time in range(num_steps + 1):
        distances[time] = _distance(laws, limit)
        laws = laws @ matrix
    return distances


def convergence_time(
    matrix: ArrayLike, tolerance: float = 0.25, *, start: ArrayLike | None = None
) -> float:
    """The mixing time: the first t at which `total_variation` is at most `tolerance`.

    It takes O(log t) matrix products, so t may be astronomically large.

    Args:
        matrix: The transition matrix.
        tolerance: The distance to reach, at least 1e-13.
        start: A state, or a law over the states. By default, the worst state.

    Returns:
        A whole number of steps, or infinity if 2⁶² steps do not suffice, as for a periodic chain.

    Examples:
        >>> jaxmc.markov.convergence_time([[0.75, 0.25], [0.25, 0.75]], 0.01)
        6
    """
    matrix = as_matrix(matrix)
    check_fraction("tolerance", tolerance)
    if tolerance < _RESOLUTION:
        raise ValueError(f"tolerance is {tolerance}, which is lost in rounding. Use 1e-13 or more.")
    laws, limit = _starts(start, len(matrix)), stationary(matrix)
    if _distance(laws, limit) <= tolerance:
        return 0
    if start is None and 1 - 1 / period(matrix) > tolerance:
        return math.inf
    powers = [matrix]
    while _distance(laws @ powers[-1], limit) > tolerance:
        if len(powers) > _MAX_DOUBLINGS:
            return math.inf
        square = powers[-1] @ powers[-1]
        powers.append(square / square.sum(1, keepdims=True))
    # The distance never rises, so the last time that is too early can be found bit by bit.
    too_early = 0
    for bit in reversed(range(len(powers) - 1)):
        later = laws @ powers[bit]
        if _distance(later, limit) > tolerance:
            laws, too_early = later, too_early + 2**bit
    return too_early + 1


def spectral_gap(matrix: ArrayLike, *, absolute: bool = True) -> float:
    """The gap 1 − max|λ|, over the eigenvalues λ left when one eigenvalue 1 is removed.

    Args:
        matrix: The transition matrix.
        absolute: If false, return 1 − max Re λ, which ignores modes that alternate in sign.

    Returns:
        The gap. It is zero with several closed classes, and the absolute gap is zero for a
        periodic chain. Any other gap below 1e-13 is lost in rounding, and comes with a warning.

    Examples:
        >>> round(jaxmc.markov.spectral_gap([[0.9, 0.1], [0.3, 0.7]]), 6)
        0.4
    """
    matrix = as_matrix(matrix)
    classes = closed_classes(matrix)
    if len(classes) > 1 or (absolute and period(matrix) > 1):
        return 0.0
    if len(classes[0]) == len(matrix) and is_reversible(matrix, tolerance=1e-11):
        # This symmetric matrix is similar to P, whose own eigenvalues may be ill-conditioned.
        eigenvalues = np.linalg.eigvalsh(np.sqrt(matrix) * np.sqrt(matrix.T))
    else:
        eigenvalues = np.linalg.eigvals(matrix)
    others = np.delete(eigenvalues, np.argmin(abs(eigenvalues - 1)))
    gap = 1 - float(max(abs(others) if absolute else others.real, default=0.0))
    if gap < _RESOLUTION:
        warn(
            "The spectral gap is below 1e-13, so rounding hides its value. "
            "integrated_time and convergence_time stay accurate on such a chain."
        )
    return max(gap, 0.0)


def exponential_time(matrix: ArrayLike) -> float:
    """The time −1/log(1 − gap) in which the slowest mode decays by a factor e (Sokal 1997).

    Args:
        matrix: The transition matrix.

    Returns:
        The time in steps, which is infinite if the absolute `spectral_gap` is zero.

    Examples:
        >>> round(jaxmc.markov.exponential_time([[0.9, 0.1], [0.3, 0.7]]), 3)
        1.958
    """
    gap = spectral_gap(matrix)
    if gap == 0:
        return math.inf
    return -1 / math.log1p(-gap) if gap < 1 else 0.0


def autocorrelation(matrix: ArrayLike, values: ArrayLike, max_lag: int) -> np.ndarray:
    """The correlation ρₜ of f(X₀) and f(Xₜ) in the stationary chain.

    Args:
        matrix: The transition matrix.
        values: f at each state, along the first axis. Further axes hold further functions.
        max_lag: The last lag.

    Returns:
        ρ₀, …, ρ at `max_lag` along the first axis; NaN for a function that is constant.

    Examples:
        >>> jaxmc.markov.autocorrelation([[0.75, 0.25], [0.25, 0.75]], [0, 1], 2)
        array([1.  , 0.5 , 0.25])
    """
    max_lag = as_count("max_lag", max_lag, 0)
    matrix, law, scores, shape = _standardize(matrix, values)
    check_memory("The correlations", 8 * max_lag * scores.shape[1], "Lower max_lag.", host=True)
    correlations, expected = np.empty((max_lag + 1, scores.shape[1])), scores
    for lag in range(max_lag + 1):
        correlations[lag] = law @ (scores * expected)
        expected = matrix @ expected
    return correlations.reshape(max_lag + 1, *shape)


def integrated_time(matrix: ArrayLike, values: ArrayLike) -> float | np.ndarray:
    """The integrated autocorrelation time τ = 1 + 2(ρ₁ + ρ₂ + …) of a function f.

    The mean of f over n steps has variance τ·Var f/n for large n, in periodic chains too.
    With f standardised and g − Pg = f, τ = 2·E[fg] − 1.

    Args:
        matrix: The transition matrix.
        values: f at each state, along the first axis. Further axes hold further functions.

    Returns:
        τ for each function; NaN for one that is constant.

    Examples:
        >>> round(jaxmc.markov.integrated_time([[0.75, 0.25], [0.25, 0.75]], [0, 1]), 6)
        3.0
    """
    matrix, law, scores, shape = _standardize(matrix, values)
    times = 2 * law @ (scores * solve_poisson(matrix, scores)) - 1
    return times.reshape(shape) if shape else float(times[0])


def _standardize(
    matrix: ArrayLike, values: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, ...]]:
    """The chain on its recurrent states, its law, f at mean 0 and variance 1, and f's shape."""
    matrix, values = as_matrix(matrix), as_array("values", values)
    if values.shape[:1] != (len(matrix),):
        raise ValueError(
            f"values must have one row for each of the {len(matrix)} states, but it has shape "
            f"{values.shape}. Flatten a table of states with ravel."
        )
    law = stationary(matrix)
    # The likeliest state goes first, since `solve_poisson` sums f along the paths to state 0.
    states = np.argsort(-law)[: np.count_nonzero(law)]
    law, scores = law[states], values[states].reshape(len(states), -1)
    if not np.all(np.isfinite(scores)):
        raise ValueError("values must be finite at every state that has positive probability.")
    scores = scores - scores[0]  # makes a constant exactly zero
    scores -= law @ scores
    with np.errstate(invalid="ignore"):
        scores /= np.sqrt(law @ scores**2)
    return matrix[np.ix_(states, states)], law, scores, values.shape[1:]


def _starts(start: ArrayLike | None, num_states: int) -> np.ndarray:
    return np.eye(num_states) if start is None else as_law("start", start, num_states)[None]


def _distance(laws: np.ndarray, limit: np.ndarray) -> float:
    return abs(laws - limit).sum(1).max() / 2
