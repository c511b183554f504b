"""Whether fresh momenta explore the energy levels of a Hamiltonian sampler."""

from typing import Any

import numpy as np

from jaxmc.core.batch import Batchable, by_member
from jaxmc.core.devices import entry_point
from jaxmc.diagnostics.arrays import AnyArray, as_float, namespace
from jaxmc.diagnostics.layout import as_draws, is_result
from jaxmc.diagnostics.steps import step_statistic


@entry_point
@by_member
def bfmi(energy: Any, *, walkers: bool = False) -> AnyArray:
    """The energy Bayesian fraction of missing information of each chain (Betancourt, 2016).

    It is mean((Eₜ − Eₜ₋₁)²)/var(E). Below about 0.3, the tails are explored too slowly and the
    model needs another parametrisation. Thinning raises it, and so hides the fault.

    Args:
        energy: A `Result` of a Hamiltonian kernel, or energies with the axes (chain, draw).
        walkers: The axes are (chain, draw, walker). Both moments are averaged over the walkers.

    Returns:
        One value for each chain. It is NaN for constant or non-finite energies, and for fewer
        than four draws.

    Examples:
        >>> jaxmc.diagnostics.bfmi(np.random.default_rng(0).normal(size=(2, 5000))).round(1)
        array([2., 2.])
    """
    series = energies(energy, walkers)
    xp = namespace(series)
    if series.shape[1] < 4:
        return xp.full(len(series), np.nan, series.dtype)
    with np.errstate(all="ignore"):
        series = series - series[:, :1]
        jumps = (xp.diff(series, axis=1) ** 2).mean(axis=(1, 2))
        return jumps / series.var(axis=1, ddof=1).mean(axis=1)


def energies(energy: Any, walkers: bool = False) -> AnyArray:
    """The energies of a `Result` or an array, with the axes (chain, draw, walker)."""
    if isinstance(energy, Batchable):
        energy._require_one("This function")
    if is_result(energy):
        energy, walkers = step_statistic(energy, "energy"), False
        if energy is None:
            raise ValueError(
                "This result holds no energies of its own. Use a Hamiltonian kernel, like NUTS, or "
                "pass those of one part of the kernel, such as result.info.parts[0].energy."
            )
    series = as_draws(energy, walkers, "energy").tree
    if getattr(series, "ndim", None) != 3:
        raise ValueError("energy must be one array with the axes (chain, draw).")
    return as_float(series)
