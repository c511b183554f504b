"""Cheaper forms of a tuned metric, for an accelerator.

Warm-up stores a metric with room for all that it might learn. A CPU skips the unused parts by
branches, but an accelerator would launch kernels for them at every gradient.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.mcmc.bases.continuous import ContinuousKernel
from jaxmc.mcmc.mechanics.coordinates import ROTATED, UNCHANGED, WarpedMetric
from jaxmc.mcmc.mechanics.metrics import DenseMetric, DiagonalMetric, LowRankMetric


def forms_of(kernel: Any) -> tuple[list[Any], Array]:
    """The kernel with its metric in each form, and whether each is equivalent. The last one is."""
    if not isinstance(kernel, ContinuousKernel) or getattr(kernel, "metric", None) is None:
        return [kernel], jnp.ones(1, bool)
    metrics, suit = zip(*_forms(kernel.get_metric()), strict=True)
    return [kernel.replace(metric=metric) for metric in metrics], jnp.array(suit)


def _forms(metric: Any) -> list[tuple[Any, Any]]:
    if type(metric) is WarpedMetric:
        inner, whole = _forms(metric.inner), metric.coordinates
        if whole.undecided:  # each form is then compiled, so there are few
            plain = [(form, suits & (whole.kind == UNCHANGED)) for form, suits in inner]
            return [*plain, (WarpedMetric(inner[-1][0], whole), True)]
        maps = (whole.replace(basis=None, inverse_basis=None), whole.kind != ROTATED), (whole, True)
        return [(WarpedMetric(form, x), a & b) for x, a in maps for form, b in inner]
    if type(metric) is DenseMetric:
        scales = jnp.diagonal(metric.factor)
        return [(_diagonal(scales), jnp.all(metric.factor == jnp.diag(scales))), (metric, True)]
    if type(metric) is LowRankMetric:
        diagonal = _diagonal(metric.scales), jnp.all(metric.stretches == 1)
        if 2 * len(metric.stretches) >= metric.dim:  # one product then costs less than two
            eye = jnp.eye(metric.dim, dtype=jnp.result_type(metric.scales))
            factors = (jax.vmap(f, out_axes=1)(eye) for f in (metric.color, metric.whiten))
            metric = DenseMetric.from_factor(*factors)
        return [diagonal, (metric, True)]
    return [(metric, True)]


def _diagonal(scales: Array) -> DiagonalMetric:
    return DiagonalMetric(jnp.ones_like(scales)).replace(scales=scales)
