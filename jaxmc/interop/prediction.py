"""Posterior predictive draws."""

from typing import Any

import jax
from jax import Array

from jaxmc.core.checks import as_key
from jaxmc.core.devices import entry_point
from jaxmc.core.fixed import released
from jaxmc.core.pytree import PyTree
from jaxmc.core.untraceable import explained
from jaxmc.diagnostics.layout import as_draws, is_result
from jaxmc.interop.model_target import ModelTarget, latent_rows
from jaxmc.interop.rows import map_rows


@entry_point
def predict(key: Array, result: Any, /, *args: Any, **kwargs: Any) -> PyTree:
    """A posterior predictive draw for each draw of a result, at the fitted data or at new ones.

    What follows `result` depends on where its target came from.

    - `from_numpyro`: nothing, or all the model's arguments anew. The observations may be `None`.
    - `from_pymc`: nothing, or new values for some `pm.Data`, by name.
    - Any other: a function `simulate(key, position, ...)`, and then its further arguments.

    Args:
        key: A JAX random key.
        result: What `sample` returned. Its draws must hold all the latent variables.
        *args: See above.
        **kwargs: See above.

    Returns:
        A dict of the model's observed and deterministic variables, or what `simulate` returns,
        with the leading axes of the draws.

    Examples:
        >>> key, kernel = jax.random.key(0), jaxmc.mcmc.RandomWalk(2.4)
        >>> result = jaxmc.sample(key, lambda x: -0.5 * x**2, 0.0, kernel, num_warmup=0)
        >>> def simulate(key, slope, x):
        ...     return slope * x + jax.random.normal(key, x.shape)
        >>> jaxmc.interop.predict(key, result, simulate, jnp.arange(3.0)).shape
        (4, 1000, 3)
    """
    key = as_key(key)
    if not is_result(result):
        raise TypeError(f"result must be what sample returned, not {type(result).__name__}.")
    chains, target = as_draws(result), result.target
    shape = (chains.num_chains, chains.num_draws, *[chains.num_walkers] * result.has_walkers)
    rows = chains.pool()
    if isinstance(target, ModelTarget):
        if (latent := latent_rows(result, rows)) is None:
            raise ValueError(
                "predict needs the draws of every latent variable, and keep left some out. "
                "Sample without keep, or with keep=target.sites."
            )
        drawn = target.model.predict(key, latent, target.args, args, kwargs)
    elif args and callable(args[0]):
        keys = jax.random.split(key, chains.num_chains * chains.num_draws * chains.num_walkers)
        with explained():
            drawn = map_rows(lambda k, x: args[0](k, released(x), *args[1:], **kwargs), keys, rows)
    else:
        raise TypeError(
            "This result's target has no model, so call predict(key, result, simulate) with a "
            "function simulate(key, position). If the result was loaded, pass load its target."
        )
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), drawn)
