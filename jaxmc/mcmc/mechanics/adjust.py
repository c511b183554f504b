"""The end of a step of discretised dynamics, with the accept step or without it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.pytree import select
from jaxmc.mcmc.mechanics.accept import AcceptInfo, State, accept, all_finite
from jaxmc.mcmc.mechanics.leapfrog import DIVERGENCE


class DynamicsInfo(AcceptInfo):
    """An `AcceptInfo`, and whether the step blew up.

    For an unadjusted kernel `acceptance` is what the accept step would have given, apart from any
    term that causes no bias. The nearer it is to 1, the smaller the bias.
    """

    divergent: Array


def adjust(
    adjusted: bool, uniform: Array, current: State, proposal: State, log_correction: Any
) -> tuple[State, DynamicsInfo]:
    """Apply the accept step if `adjusted`. If not, take any proposal whose numbers are finite."""
    state, info = accept(uniform, current, proposal, log_correction)
    if adjusted:  # a step that blew up was rejected, at no cost to the law
        return state, DynamicsInfo(**vars(info), divergent=jnp.zeros((), bool))
    finite = all_finite(proposal)
    state = select(finite, proposal, current)
    log_ratio = (proposal.logdensity - current.logdensity) + log_correction
    divergent = ~finite | (log_ratio < -DIVERGENCE)
    return state, DynamicsInfo(state.logdensity, info.acceptance, finite, info.invalid, divergent)


def check_flag(name: str, value: Any) -> None:
    """Require `True` or `False`, which catches a setting passed in the wrong place."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but it is {value!r}.")
