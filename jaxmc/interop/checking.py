"""What a model says of its draws: derived variables, the data, and the fit to each datum."""

import functools
import warnings
from typing import Any

import jax

from jaxmc.core.checks import asks_for_more, check_callable
from jaxmc.core.fixed import released
from jaxmc.core.pytree import PyTree, take
from jaxmc.diagnostics.layout import Draws
from jaxmc.interop.enumeration import NoPointwiseError
from jaxmc.interop.model_target import latent_rows
from jaxmc.interop.rows import map_rows, map_rows_anyhow, row_bytes

_MOST_UNASKED = 2**30  # bytes in a group


def model_groups(result: Any, chains: Draws, log_likelihood: Any) -> dict[str, PyTree]:
    """ArviZ's groups. All but the observed data have the leading axes (chain, draw, walker)."""
    target: Any = getattr(result, "target", None)
    rows, groups = chains.pool(), {}
    shape = chains.num_chains, chains.num_draws, chains.num_walkers
    count = shape[0] * shape[1] * shape[2]
    latent = latent_rows(result, rows)

    def by_draw(values: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), values)

    def of_model(method: Any, what: str, asked: bool = False) -> PyTree:
        function = functools.partial(method, data=target.args)
        try:
            size = count * row_bytes(function, latent)
            if asked or size <= _MOST_UNASKED:
                return by_draw(map_rows(function, latent)) if size else {}
            reason = f"that would take {size / 1e9:.1f} GB"
        except NoPointwiseError as error:
            reason = str(error)
        warnings.warn(f"to_arviz leaves out {what}, since {reason}.", stacklevel=5)
        return {}

    if latent is not None:
        model = target.model
        if latent.keys() == rows.keys():
            derived = of_model(model.derived, "the deterministic variables")
            groups["posterior"] = chains.tree | derived
        groups["observed_data"] = model.observed(take(latent, 0), target.args)
        if log_likelihood in (None, True):
            what = "the log likelihood"
            groups["log_likelihood"] = of_model(model.pointwise, what, bool(log_likelihood))
    elif log_likelihood is True:
        raise ValueError(
            "log_likelihood=True needs a target from NumPyro or PyMC, and the draws of all its "
            "latent variables. Otherwise pass a function of the position."
        )
    if not isinstance(log_likelihood, bool | None):
        check_callable("log_likelihood", log_likelihood)
        args = getattr(target, "args", ()) if asks_for_more(log_likelihood) else ()
        levels = map_rows_anyhow(lambda x: log_likelihood(*released((x, *args))), rows)
        if all(x.ndim == 1 for x in jax.tree.leaves(levels)) and not isinstance(levels, dict):
            raise ValueError(
                "log_likelihood must return a term for each observation, not their sum."
            )
        groups["log_likelihood"] = by_draw(levels)
    return groups
