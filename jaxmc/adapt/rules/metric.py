"""The metric, fitted anew to the draws and gradients of each window."""

from typing import Any

import jax.numpy as jnp

from jaxmc.adapt import metric_fit
from jaxmc.adapt.metric_fit import REACH, REACH_OF_PROBES
from jaxmc.adapt.rules.rule import UPHEAVAL, Ended, Gathered, Pooled, Rule, is_unset
from jaxmc.core.control import when


class FittedMetric(Rule):
    field = "metric"

    def applies(self, kernel: Any) -> bool:
        return kernel.tuning().metric and is_unset(kernel, "metric")

    def guess(self, kernel: Any, state: Any) -> Any:
        vector, gradient = kernel.locate(state)
        return kernel.replace(metric=metric_fit.identity(vector, gradient is not None))

    def pool(self, pooled: Pooled, gathered: Gathered, window: Ended) -> Pooled:
        old, x, g = gathered.kernel.metric, gathered.history.vector, gathered.history.gradient
        if window.widening is not None:
            x, g = x * window.widening.astype(x.dtype), g / window.widening.astype(x.dtype)
        # Burn-in, whose rows are a few short steps apart, lies between probes and draws.
        reach = jnp.where(window.is_initial, REACH**2, REACH)
        reach = jnp.where(window.is_probed, REACH_OF_PROBES, reach).astype(x.dtype)
        units = jnp.where(window.is_initial, metric_fit.evident_units(x[:, 0]), 1)
        zeros = [*jnp.zeros(4, x.dtype), jnp.zeros_like(x[0, 0])]
        kept = metric_fit.Fit(metric_fit.rescaled(old, units), jnp.int32(0), *zeros)
        fit = when(
            window.fits_metric, lambda _: metric_fit.fit(old, x, g, window.num_rows, reach), kept
        )
        pooled = pooled._replace(noise=fit.noise, misfit=fit.misfit, metric_rank=fit.rank)
        pooled = pooled._replace(unexplained=fit.unexplained, stiffness=fit.stiffness.max())
        pooled = pooled._replace(upheaval=pooled.upheaval | (fit.change > UPHEAVAL))
        return pooled.set(fit.change, metric=fit.metric)
