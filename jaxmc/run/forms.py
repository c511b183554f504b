"""Cheaper forms of a tuned metric and of a bijection, for an accelerator.

Warm-up stores both with room for all that it might learn. A CPU skips the unused parts by branches,
but an accelerator would launch kernels for them at every gradient, or ask the host at each branch.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core.control import anywhere
from jaxmc.mcmc.bases.continuous import ContinuousKernel
from jaxmc.mcmc.mechanics.metrics import DenseMetric, DiagonalMetric, LowRankMetric
from jaxmc.run.job import Inputs


def forms_of(kernel: Any) -> tuple[list[Any], Array]:
    """The kernel with its metric in each form, and whether each is equivalent. The last one is."""
    if not isinstance(kernel, ContinuousKernel) or getattr(kernel, "metric", None) is None:
        return [kernel], jnp.ones(1, bool)
    metrics, suit = zip(*_forms(kernel.get_metric()), strict=True)
    return [kernel.replace(metric=metric) for metric in metrics], jnp.array(suit)


def call_in_cheapest_form(function: Callable[[Inputs], Any], inputs: Inputs, tuning: bool) -> Any:
    """Under `jit`, where each form must be compiled. While `tuning`, the metric keeps its form."""
    kernels, suit = ([inputs.kernel], jnp.ones(1, bool)) if tuning else forms_of(inputs.kernel)
    forms, bijection = [inputs.replace(kernel=kernel) for kernel in kernels], inputs.bijection
    if bijection is not None and bijection.active is not None:
        maps, suit = [bijection.without_flags()], suit & ~bijection.active
        if bijection.factor is not None:  # even with no entries, its loops would ask the host
            maps.insert(0, maps[0].replace(factor=None))
            suit = jnp.append(suit, bijection.factor.count == 0)
        mapped = [forms[-1].replace(bijection=x) for x in maps]
        forms = [form.replace(bijection=None) for form in forms] + mapped
        suit = jnp.append(suit, True)
    # Under `vmap`, the form must suit every member.
    index = jnp.argmin(jnp.array([anywhere(~flag) for flag in suit]))
    return lax.switch(index, [lambda form=form: function(form) for form in forms])


def _forms(metric: Any) -> list[tuple[Any, Any]]:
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
