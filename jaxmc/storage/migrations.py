"""All that is needed to open the files of older versions. docs/storage.md says what each lacks."""

import collections
import re
from typing import Any

import jax
import numpy as np

from jaxmc.core.closures import Function
from jaxmc.core.kernel import Kernel
from jaxmc.core.pytree import PyTree
from jaxmc.core.target import Target
from jaxmc.density.smooth import KDE
from jaxmc.mcmc import HMC, NUTS, LowRankMetric, Microcanonical
from jaxmc.mcmc.bases.transformed import join, split
from jaxmc.mcmc.mechanics.bijection import Bijection
from jaxmc.storage.keys import is_sorted

# Fields that came after version 1. One that is unset is not written, so that digests stay the same.
_ADDED: dict[type, list[str]] = {
    Function: ["tree"],
    KDE: ["dtypes"],
    Microcanonical: ["local_steps"],
    NUTS: ["num_trajectories", "near_normal", "step_jitter"],
    Target: ["_bijection"],
}
# The names of a checkpoint's arrays up to version 4, as patterns, and those that they have now.
_RENAMED = {
    r"\.schedule\.windows$": ".window.number",
    r"\.schedule\.": ".window.",
    r"\.history\.footprint\.": ".past.history.points.",
    r"\.history\.logdensity$": ".past.history.logdensity",
    r"\.chains\.converged$": ".past.converged",
    r"\.chains\.tuner\.member\.stride$": ".past.step_size",
}


def as_stored(node: Any, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `Struct`, as files and digests have them."""
    if isinstance(node, KDE):
        fields = fields | {"dtypes": None}  # which a document cannot hold
    kept = {
        name: x for name, x in fields.items() if x is not None or name not in _added(type(node))
    }
    return kept | {name: x for name, x in vars(node).items() if name == "tiers"}


def as_loaded(cls: type, fields: dict[str, Any]) -> dict[str, Any]:
    """Undo `as_stored`."""
    if cls is Bijection and "partners" not in fields:
        return _with_own_exponents(fields)
    dropped = ["tiers"] if issubclass(cls, LowRankMetric) else []
    return dict.fromkeys(_added(cls)) | {
        name: x for name, x in fields.items() if name not in dropped
    }


def structure_of(tree: PyTree) -> PyTree:
    """A pytree with zeros for leaves, for a digest. Those cover a field that metrics once had."""

    def blank(node: Any) -> Any:
        zeros = jax.tree.map(lambda _: 0, node)
        if isinstance(node, LowRankMetric):
            size = node.stretches.shape[-1]
            zeros._set(tiers=(*(n for n in (0, 8, 32) if n < size), size))
        return zeros

    return jax.tree.map(blank, tree, is_leaf=lambda node: isinstance(node, LowRankMetric))


def of_result(fields: dict[str, Any], version: int) -> dict[str, Any]:
    """The fields of a result, as they would be stored today."""
    if version < 2:
        fields["counts"]["rounded"] = np.zeros_like(fields["counts"]["divergent"])
    if version < 4:
        fields |= {name: _with_order(fields[name]) for name in ("draws", "info", "state")}
    if version < 5:
        bijection = _bijection_of(fields["kernel"])
        kernel = jax.tree.map(_inner, fields["kernel"], is_leaf=_is_warped)
        fields["kernel"] = join(kernel, bijection)
        if bijection is not None:
            state = fields["state"]
            moved = _moved(bijection, state.vector, state.logdensity, state.gradient)
            fields["state"] = state.replace(vector=moved[0], logdensity=moved[1], gradient=moved[2])
    return fields


def of_run(
    content: dict[str, Any], version: int, identity: dict[str, Any], blank: list[tuple[str, Any]]
) -> dict[str, Any]:
    """The identity and the arrays of an older checkpoint.

    `identity` and `blank` are those of the run that would resume it, before its first step. What
    the file lacks is taken from them.
    """
    stored, arrays = content["run"]["identity"], dict(content["run"]["arrays"])
    if version < 5:
        arrays = _before_bijections(content, version, identity)

    def migrated(name: str, new: np.ndarray) -> np.ndarray:
        old = arrays.get(name, new)
        # Up to version 5, the history had as many rows however many dimensions there were.
        return old[:, : new.shape[1]] if ".past.history." in name else old

    return {"identity": stored, "arrays": [(name, migrated(name, x)) for name, x in blank]}


def _before_bijections(content: dict[str, Any], version: int, identity: dict[str, Any]) -> Any:
    """Bring the identity up to version 5 in place, and return the arrays by their new names."""
    stored, bijection = content["run"]["identity"], split(content["result"]["kernel"])[1]
    if version < 4:
        stored["reparameterize"] = bijection is not None or identity["reparameterize"]
    # A kernel that was given with a map had another form, and so another digest.
    stored["kernel's coordinates"] = bijection is not None and identity["kernel's coordinates"]
    if stored["kernel's coordinates"]:
        stored["kernel"] = identity["kernel"]

    arrays = {}
    for name, array in content["run"]["arrays"]:
        for pattern, new in _RENAMED.items():
            name = re.sub(pattern, new, name)
        arrays[name] = array
    if (start := arrays.get("shared[0].window.start")) is not None:
        arrays["shared[0].window.end"] = start + arrays["shared[0].window.length"]
    for name in [x for x in arrays if x.endswith(".chains.state.vector")]:
        block = name.removesuffix("chains.state.vector")
        for rows, points in (
            ("chains.state", "chains.state"),
            ("past.history", "past.history.points"),
        ):
            names = [
                block + x for x in (f"{points}.vector", f"{rows}.logdensity", f"{points}.gradient")
            ]
            if bijection is not None and names[0] in arrays:
                arrays |= zip(names, _moved(bijection, *map(arrays.get, names)), strict=True)
    return arrays


def default_kernel(stored: Any) -> Any:
    """Up to version 1, many chains ran HMC unless they were told otherwise."""
    return HMC() if isinstance(stored, HMC) else None


def _with_order(tree: PyTree) -> PyTree:
    """Restore the `OrderedDict`s of a pytree that JAX made, which were stored as plain dicts."""

    def restore(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        items = {key: _with_order(value) for key, value in node.items()}
        return items if is_sorted(items) else collections.OrderedDict(items)

    return jax.tree.map(restore, tree, is_leaf=lambda node: isinstance(node, dict))


def _added(cls: type) -> list[str]:
    return [name for base, names in _ADDED.items() if issubclass(cls, base) for name in names]


def _is_warped(node: Any) -> bool:
    """Up to version 4 a metric held the map, and states were in the user's coordinates."""
    return type(node).__name__ == "WarpedMetric"


def _inner(node: Any) -> Any:
    return node.inner if _is_warped(node) else node


def _bijection_of(kernel: Any) -> Bijection | None:
    """The map that a whole kernel followed."""
    follows = isinstance(kernel, Kernel) and kernel.tuning().coordinates
    if not (follows and _is_warped(kernel.metric)):
        return None
    kind, *arrays, _ = kernel.metric.coordinates
    names = "hyperparameters centres exponents precisions shifts origin basis inverse_basis credit"
    fields = dict(zip(names.split(), arrays, strict=True), active=kind > 0, rotated=kind == 2)
    return Bijection(**_with_own_exponents(fields)).compact()


def _with_own_exponents(fields: dict[str, Any]) -> dict[str, Any]:
    """Up to version 6 a map had a term for each scale, with the same exponents for every mode.

    It had no local scales and no sparse factor. Any leading axes are those of a batch.
    """
    exponents, shifts, origin = fields["exponents"], fields["shifts"], fields["origin"]
    exponents = np.insert(exponents.swapaxes(-1, -2), exponents.shape[-1], 0, -2)
    shifts = np.insert(shifts.swapaxes(-2, -4), [1] * (exponents.shape[-2] - 1), 0, -4)
    return fields | {
        "partners": np.zeros_like(origin, np.int32) + np.arange(origin.shape[-1], dtype=np.int32),
        "exponents": np.repeat(exponents[..., None], origin.shape[-1], -1),
        "shifts": shifts,
        "factor": None,
    }


def _moved(bijection: Bijection, *point: Any) -> list[np.ndarray]:
    with jax.enable_x64(True):
        moved = jax.numpy.vectorize(bijection.from_target, signature="(d),(),(d)->(d),(),(d)")(
            *point
        )
    return [np.array(new, old.dtype) for new, old in zip(moved, point, strict=True)]
