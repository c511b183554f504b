"""The sites of a NumPyro model, and sums over its discrete ones.

Each `model` here takes no arguments, and has values for all its continuous latent sites.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import identity

Sites = dict[str, Any]


class NoPointwiseError(Exception):
    """The log likelihood of a model cannot be given point by point."""


def is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def observations(trace: Sites) -> Sites:
    """The observed sites, but for factors, which have no data."""
    from numpyro.distributions import Unit

    def is_factor(law: Any) -> bool:
        return isinstance(law, Unit) or (hasattr(law, "base_dist") and is_factor(law.base_dist))

    observed = {k: x for k, x in trace.items() if x["type"] == "sample" and x["is_observed"]}
    return {name: site for name, site in observed.items() if not is_factor(site["fn"])}


def log_marginal(model: Callable[[], Any], wrap: Any = identity) -> Array:
    """The log density with the discrete sites summed out. `wrap` sees their enumerated values."""
    from numpyro.contrib.funsor import config_enumerate, enum, log_density

    enumerated = enum(config_enumerate(model), -1 - _nesting(_trace(model)))
    return log_density(wrap(enumerated), (), {}, {})[0]


def enumerated_trace(model: Callable[[], Any]) -> Sites:
    from numpyro.handlers import trace

    with trace() as sites:
        log_marginal(model)
    return sites


def left_out(model: Callable[[], Any]) -> dict[str, Array]:
    """For each observation, log p(yᵢ | the other observations), with the discrete z summed out.

    That is −log E[1/p(yᵢ|z)] under the posterior of z. If a tiny εᵢ is added to each p(yᵢ|z), the
    derivative of the log marginal in log εᵢ is εᵢ·E[1/p(yᵢ|z)]. So one gradient gives them all,
    whichever observations share a z.
    """
    from numpyro.primitives import Messenger

    trace = _trace(model)
    if any(map(_is_scanned, filter(is_latent, trace.values()))):
        raise NoPointwiseError("the model enumerates sites inside scan")
    levels = {k: site["fn"].log_prob(site["value"]) for k, site in observations(trace).items()}

    def marginal(shifts: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        floors = {}

        class Raise(Messenger):
            def process_message(self, site: dict[str, Any]) -> None:
                if (name := site.get("name")) in shifts and site["type"] == "sample":
                    level = site["fn"].log_prob(site["value"])
                    top = level.max(tuple(range(level.ndim - shifts[name].ndim)))
                    floors[name] = top + 0.7 * math.log(jnp.finfo(level.dtype).tiny)
                    raised = jnp.logaddexp(level, floors[name])
                    # Written out, since autodiff may round so small a slope to 0.
                    raised += shifts[name] * jnp.exp(floors[name] - raised)
                    site["fn"], site["intermediates"] = _Given(site["fn"], raised), []

        return log_marginal(model, Raise), floors

    slopes, floors = jax.grad(marginal, has_aux=True)(jax.tree.map(jnp.zeros_like, levels))
    return {name: floors[name] - jnp.log(slopes[name]) for name in levels}


def draw_shared(key: Array, model: Callable[[], Any]) -> dict[str, Array]:
    """A posterior draw of the discrete sites that belong to no one observation or sequence."""
    from numpyro.contrib.funsor import config_enumerate, infer_discrete

    def plates(site: dict[str, Any]) -> set[str]:
        return {frame.name for frame in site["cond_indep_stack"]}

    trace = _trace(model)
    own = [plates(site) for site in observations(trace).values() if plates(site)]
    discrete = {k: x for k, x in trace.items() if is_latent(x) and x["fn"].has_enumerate_support}
    shared = [k for k, x in discrete.items() if plates(x) not in own and not _is_scanned(x)]
    if not shared:
        return {}
    if any(map(_is_scanned, discrete.values())):
        raise ValueError(
            f"NumPyro cannot draw the discrete site {shared[0]!r} from its posterior in a model "
            "that also enumerates inside scan. Sum one of them out by hand."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype")  # by funsor, to no effect
        drawn = _trace(infer_discrete(config_enumerate(model), -1 - _nesting(trace), rng_key=key))
    return {name: jnp.reshape(drawn[name]["value"], trace[name]["value"].shape) for name in shared}


class _Given:
    """A distribution whose log probabilities are known already."""

    def __init__(self, law: Any, levels: Array) -> None:
        self._law, self._levels = law, levels

    def log_prob(self, _: Any) -> Array:
        return self._levels

    def __getattr__(self, name: str) -> Any:
        return getattr(self._law, name)


def _trace(model: Callable[[], Any]) -> Sites:
    from numpyro.handlers import block, trace

    with block():
        return trace(model).get_trace()


def _nesting(trace: Sites) -> int:
    """How many axes the plates take. Enumeration may use those before them."""
    frames = [
        x for site in trace.values() if site["type"] == "sample" for x in site["cond_indep_stack"]
    ]
    return max((-frame.dim for frame in frames if frame.dim is not None), default=0)


def _is_scanned(site: dict[str, Any]) -> bool:
    return site["fn"].has_enumerate_support and bool(site.get("_control_flow_done"))
