"""Judging chains and weights. Every function takes plain arrays from any sampler."""

from jaxmc.diagnostics.agreement import nested_rhat, nested_rhat_threshold, rhat
from jaxmc.diagnostics.batches import batch_means, subsample, thinned_mean
from jaxmc.diagnostics.correlation import autocorrelation, exponential_time, integrated_time
from jaxmc.diagnostics.energy import bfmi
from jaxmc.diagnostics.modes import Mixing, check_mixing
from jaxmc.diagnostics.precision import ess, mcse, mean_estimate
from jaxmc.diagnostics.stationarity import Stationarity, burn_in, stationarity_test
from jaxmc.diagnostics.summaries import summary
from jaxmc.diagnostics.table import Summary
from jaxmc.diagnostics.weights import SmoothedWeights, pareto_smooth, weight_ess

__all__ = [
    "Mixing",
    "SmoothedWeights",
    "Stationarity",
    "Summary",
    "autocorrelation",
    "batch_means",
    "bfmi",
    "burn_in",
    "check_mixing",
    "ess",
    "exponential_time",
    "integrated_time",
    "mcse",
    "mean_estimate",
    "nested_rhat",
    "nested_rhat_threshold",
    "pareto_smooth",
    "rhat",
    "stationarity_test",
    "subsample",
    "summary",
    "thinned_mean",
    "weight_ess",
]
