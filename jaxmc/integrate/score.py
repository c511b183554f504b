"""Control variates for MCMC output, made from the gradient of the log density."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.chart import Chart
from jaxmc.core.checks import check_callable, check_memory
from jaxmc.core.closures import as_pytree_function
from jaxmc.core.devices import entry_point
from jaxmc.core.estimate import Estimate
from jaxmc.core.moments import Moments
from jaxmc.core.products import matmul
from jaxmc.core.pytree import PyTree, named_leaves
from jaxmc.core.status import graver
from jaxmc.core.target import as_target
from jaxmc.diagnostics.layout import as_draws, is_result
from jaxmc.diagnostics.precision import MIN_DRAWS, mcse
from jaxmc.integrate.averaging.average import effective_size
from jaxmc.integrate.averaging.controls import pseudo_inverse
from jaxmc.integrate.averaging.faults import Finding, report, status_of
from jaxmc.integrate.averaging.tally import Layout


@entry_point
def score_control(
    f: Callable[[PyTree], PyTree],
    draws: Any,
    target: Any = None,
    *,
    degree: int | None = None,
    walkers: bool = False,
) -> Estimate:
    """The mean of f over MCMC draws, with zero-variance controls (Mira, Solgi, Imparato 2013).

    For a polynomial P, ΔP + ∇P·∇log π has mean zero under π. These controls make the estimate exact
    when π is Gaussian and f a polynomial of the same degree. They are built in the target's
    unconstrained coordinates. Each half of every chain uses coefficients fitted to the other
    halves, so the error, which allows for autocorrelation, is not flattered by the fit.

    Args:
        f: Maps a position to a pytree of real numbers or booleans.
        draws: A `Result`, or whole positions with the leading axes (chain, draw).
        target: Their log density or `Target`. By default, that of the result.
        degree: 1 gives d controls, and 2 gives d(d + 3)/2. By default it is 2 if there are 50 draws
            for each control, and at most 1,000 controls.
        walkers: The axes of plain draws are (chain, draw, walker).

    Returns:
        An `Estimate`. If the controls do not average to zero, as when the density ends at an edge
        that is not declared as a constraint, a `SamplingWarning` says so.

    Examples:
        >>> draws = np.random.default_rng(0).normal(size=(4, 100))
        >>> result = jaxmc.integrate.score_control(jnp.square, draws, lambda x: -x**2 / 2)
        >>> round(float(result.value), 4)
        1.0
    """
    check_callable("f", f)
    if hasattr(draws, "draws") and hasattr(draws, "target"):
        target = draws.target if target is None else target
        draws = draws if is_result(draws) else draws.draws
    if target is None:
        raise TypeError("Plain draws need their target: score_control(f, draws, target).")
    chains = as_draws(draws, walkers)
    for name, leaf in named_leaves(chains.tree, "draws"):
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise TypeError(f"Score controls need continuous draws, but {name} is {leaf.dtype}.")
    like = jax.eval_shape(lambda tree: jax.tree.map(lambda x: x[0, 0, 0], tree), chains.tree)
    chart = Chart(as_target(target), like)
    total = chains.num_chains * chains.num_draws * chains.num_walkers
    quadratic = chart.dim * (chart.dim + 3) // 2
    if degree is None:
        degree = 2 if quadratic <= min(total / 50, 1000) else 1
    if degree not in (1, 2):
        raise ValueError(f"degree must be 1 or 2, but it is {degree!r}.")
    count = chart.dim if degree == 1 else quadratic
    if chains.num_draws < MIN_DRAWS or total < 4 * (count + 1):
        raise ValueError(
            f"{count} controls need at least {4 * (count + 1)} draws, and {MIN_DRAWS} in each "
            "chain. Run longer, or lower degree."
        )
    check_memory(f"{count:,} controls", 32 * count * (total + count), "Use degree=1, or thin.")
    f = as_pytree_function(f)
    layout = Layout.of(jax.eval_shape(lambda f, x: f(x), f, like), "f")
    residuals, controls, values = _regress(f, chart, chains.tree, layout, degree)
    errors = mcse(residuals, walkers=True), mcse(controls, walkers=True)
    result, findings = _conclude(layout, residuals, controls, values, *errors)
    report(findings)
    return result.replace(status=graver(chains.status, result.status))


@functools.partial(jax.jit, static_argnums=4)
def _regress(f: Any, chart: Chart, draws: PyTree, layout: Layout, degree: int) -> Any:
    """The residuals, the controls that test the target, and the moments of f."""
    axes = jax.tree.leaves(draws)[0].shape[:3]

    def evaluate(position: PyTree) -> tuple[PyTree, Array, Array]:
        x = chart.to_vector(position)
        return f(position), x, jax.grad(chart.logdensity)(x)

    flat = jax.tree.map(lambda leaf: leaf.reshape(np.prod(axes), *leaf.shape[3:]), draws)
    # Whole batches only, since a remainder would be compiled apart.
    batch = max(size for size in range(1, 257) if np.prod(axes) % size == 0)
    values, x, score = lax.map(evaluate, flat, batch_size=batch)
    controls, x = score, x - x.mean(axis=0)
    checks = jnp.concatenate([score, x * score + 1], axis=1)
    if degree == 2:
        x, score = _whiten(x, score)
        i, j = np.triu_indices(chart.dim)
        second = x[:, i] * score[:, j] + x[:, j] * score[:, i] + 2.0 * (i == j)
        controls = jnp.concatenate([score, second], axis=1)
    rows = layout.rows(values)
    early = jnp.broadcast_to((jnp.arange(axes[1]) < axes[1] // 2)[:, None], axes).ravel()

    def predict(fitted: Array) -> Array:
        means = Moments.of((controls, rows), fitted).mean
        centred = jnp.where(fitted[:, None], controls - means[0], 0)
        inverse = pseudo_inverse(matmul(centred.T, centred))
        return matmul(controls, matmul(inverse, matmul(centred.T, rows - means[1])))

    for_early, for_late = jax.vmap(predict)(jnp.stack([~early, early]))
    residuals = rows - jnp.where(early[:, None], for_early, for_late)
    return residuals.reshape(*axes, -1), checks.reshape(*axes, -1), Moments.of(rows)


def _whiten(x: Array, score: Array) -> tuple[Array, Array]:
    """Uncorrelated coordinates span the same controls with a far better conditioned fit."""
    scale = jnp.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    x, score = x / scale, score * scale
    ridge = 100 * jnp.finfo(x.dtype).eps * jnp.eye(x.shape[1], dtype=x.dtype)
    factor = jnp.linalg.cholesky(matmul(x.T, x) / len(x) + ridge)
    return jax.scipy.linalg.solve_triangular(factor, x.T, lower=True).T, matmul(score, factor)


@jax.jit
def _conclude(
    layout: Layout, residuals: Array, checks: Array, values: Moments, error: Array, spread: Array
) -> tuple[Estimate, dict[Finding, Array]]:
    value = Moments.of(residuals.reshape(-1, residuals.shape[-1])).mean
    # An exact fit leaves residuals that are constant, or differ by rounding alone.
    rounding = 4 * jnp.finfo(value.dtype).eps * jnp.sqrt(value**2 + values.variance)
    constant = (residuals == residuals[0, 0, 0]).all(axis=(0, 1, 2))
    stderr = jnp.hypot(jnp.where(constant, 0, error), rounding)
    findings = {
        Finding.NOT_FINITE: ~jnp.all(jnp.isfinite(value) & jnp.isfinite(stderr)),
        Finding.SCORE_MISMATCH: ~jnp.all(jnp.abs(checks.mean(axis=(0, 1, 2))) <= 6 * spread),
    }
    ess = effective_size(values.variance, stderr**2, values.count)
    value, stderr, ess = map(layout.unravel, (value, stderr, ess))
    return Estimate(value, stderr, ess, status_of(findings)), findings
