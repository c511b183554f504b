"""Draws, their sample statistics and their fit to the data, in ArviZ's layout."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxmc._compiler import is_concrete
from jaxmc.core.batch import batch_shape_of, each_member
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import PyTree, named_leaves, take
from jaxmc.diagnostics.layout import as_arrays, as_draws, is_result
from jaxmc.diagnostics.steps import own_field, step_flag, step_statistic
from jaxmc.interop._optional import require
from jaxmc.interop.checking import model_groups
from jaxmc.interop.model_target import ModelTarget

_STATISTICS = {
    "lp": "logdensity",
    "acceptance_rate": "acceptance",
    "energy": "energy",
    "n_steps": "num_steps",
    "tree_depth": "depth",
}
_FLAGS = {"diverging": "divergent", "reached_max_treedepth": "saturated"}
_FEWEST_IN_LONE_CHAIN = 1000


@entry_point
def to_arviz(
    result: Any,
    *,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    walkers: bool = False,
    log_likelihood: Callable[..., PyTree] | bool | None = None,
    observed: PyTree = None,
    predictive: PyTree = None,
) -> Any:
    """The draws as ArviZ's `posterior` group, and the kernel's reports as `sample_stats`.

    Variables are named as in the summary, except that "/" becomes ".", since netCDF forbids it.
    The statistics are those of `lp`, `acceptance_rate`, `step_size`, `energy`, `n_steps`,
    `tree_depth`, `diverging` and `reached_max_treedepth` that the kernel has. An ensemble's walkers
    are a dimension `walker`, so that ArviZ never counts them as independent chains. The members
    of a batch are a dimension `member`, or `member_0`, `member_1` and so on for several axes.

    For a target from NumPyro or PyMC, the posterior has the deterministic variables too, and there
    are the groups `observed_data` and `log_likelihood`, so that `arviz.loo` works.

    Args:
        result: A `Result`, or an array or pytree with the leading axes (chain, draw). A fit from
            `jaxmc.approx`, the particles of `jaxmc.smc`, and draws with one leading axis become
            one chain. A shape that allows both readings is taken as one chain from 1,000 rows on,
            if they outnumber the columns, unless `dims` says otherwise.
        coords: The labels along each named dimension.
        dims: For some variables, the names of the axes of one draw.
        walkers: The axes of plain draws are (chain, draw, walker).
        log_likelihood: A function, in JAX or NumPy, from a position to the log likelihood of each
            observation: an array, which is named `y`, or a dict. Written as `f(position, *args)`,
            it gets the target's args. Or whether to compute a model's, which is done unasked
            up to 1 GB.
        observed: The group `observed_data`, as an array or a dict, in place of a model's.
        predictive: What `predict` returned at the fitted data, for `posterior_predictive`.

    Returns:
        An `InferenceData` with ArviZ 0.x, and an `xarray.DataTree` with ArviZ 1.x.

    Examples:
        >>> data = jaxmc.interop.to_arviz({"mu": np.zeros((4, 100, 3))}, dims={"mu": ["site"]})
        >>> data.posterior["mu"].dims
        ('chain', 'draw', 'site')
    """
    arviz = require("arviz", "to_arviz")
    if batch_shape_of(result) and is_concrete(result):
        options = {"coords": coords, "dims": dims, "log_likelihood": log_likelihood}
        return _as_data(arviz, _of_batch(result, observed, predictive, options))
    chains = as_draws(_by_chain(result, walkers, dims or {}), walkers, "result")
    chains.require_concrete("to_arviz")
    walkers = result.has_walkers if is_result(result) else walkers
    trees = {"posterior": chains.tree} | model_groups(result, chains, log_likelihood)
    if observed is not None:
        trees["observed_data"] = as_arrays(observed, "observed")
    if predictive is not None:
        trees["posterior_predictive"] = as_draws(predictive, walkers, "predictive").tree
    target = getattr(result, "target", None)
    labels: Any = target.model.labels() if isinstance(target, ModelTarget) else ({}, {})
    own_coords, own_dims = labels
    coords, dims = own_coords | dict(coords or {}), dict(dims or {})

    groups, unused = {}, set(dims)
    for group, tree in trees.items():
        leading = [] if group == "observed_data" else ["chain", "draw", *["walker"] * walkers]
        if group == "log_likelihood":  # ArviZ would take each walker for other observations
            tree = jax.tree.map(lambda x: x.reshape(len(x), -1, 1, *x.shape[3:]), tree)
            leading = leading[:2]
        arrays, axes = {}, {}
        for label, leaf in named_leaves(tree, "x" if group == "posterior" else "y"):
            name, leaf = label.replace("/", "."), np.asarray(leaf)
            if name in arrays or name in leading:
                raise ValueError(
                    f"ArviZ cannot hold the leaf {label!r}: its name is taken. Rename it."
                )
            arrays[name] = leaf[:, :, 0] if len(leading) == 2 else leaf
            shape = arrays[name].shape[len(leading) :]
            given = dims.get(label, own_dims.get(label))
            strict = label in dims and group == "posterior"
            axes[name] = [*leading, *_axes(name, shape, given, coords, strict)]
            unused.discard(label)
        if arrays:
            groups[group] = _as_dataset(arviz, arrays, coords, axes)
    if unused:
        raise ValueError(
            f"dims names {sorted(unused)}, but the variables are {list(groups['posterior'])}."
        )

    size = chains.num_chains, chains.num_draws
    if is_result(result) and (statistics := _sample_statistics(result, size)):
        axes = {name: ["chain", "draw"] for name in statistics}
        groups["sample_stats"] = _as_dataset(arviz, statistics, None, axes)
    return _as_data(arviz, groups)


def _of_batch(batch: Any, observed: PyTree, predictive: PyTree, options: Any) -> dict[str, Any]:
    """The members' groups, joined along a dimension that follows those of the chains and draws."""
    xarray, shape = require("xarray", "to_arviz"), batch.batch_shape
    for name, leaf in named_leaves({"observed": observed, "predictive": predictive}):
        if np.shape(leaf)[: len(shape)] != shape:
            raise ValueError(f"{name} needs the axes of the batch, {shape}, in front.")
    given = (take((observed, predictive), at) for at in np.ndindex(shape))

    def convert(member: Any) -> dict[str, Any]:
        own = next(given)
        data = to_arviz(member, observed=own[0], predictive=own[1], **options)
        groups = data.children if isinstance(data, xarray.DataTree) else data
        return {name: getattr(x, "to_dataset", x.copy)() for name, x in groups.items()}

    members = each_member(convert, batch)
    names = ["member"] if len(shape) == 1 else [f"member_{axis}" for axis in range(len(shape))]

    def joined(group: str) -> Any:
        parts = [member[group] for member in members]
        if taken := set(names) & {*parts[0].variables, *parts[0].dims}:
            raise ValueError(f"ArviZ needs the name {taken.pop()!r} for the batch. Rename yours.")
        for name, size in zip(names[::-1], shape[::-1], strict=True):
            axis = xarray.DataArray(np.arange(size), dims=name, name=name)
            parts = [xarray.concat(parts[i : i + size], axis) for i in range(0, len(parts), size)]
        return parts[0].transpose("chain", "draw", ..., missing_dims="ignore")

    return {group: joined(group) for group in members[0]}


def _as_data(arviz: Any, groups: dict[str, Any]) -> Any:
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return require("xarray", "to_arviz").DataTree.from_dict(groups)


def _by_chain(source: Any, walkers: bool, dims: Mapping[str, Any]) -> Any:
    """A result as it is, and other draws with a chain axis."""
    if hasattr(source, "_as_draws"):
        source = source._as_draws()  # of a fit, or of particles
    elif (
        is_result(source)
        or walkers
        or not _is_one_chain(source := as_arrays(source, "result"), dims)
    ):
        return source
    return jax.tree.map(lambda x: x[None], source)


def _is_one_chain(draws: PyTree, dims: Mapping[str, Any]) -> bool:
    """Whether plain draws have one leading axis."""
    leaves = dict(named_leaves(draws, "x"))
    shapes = {x.shape[:2] for x in leaves.values()}
    if () in shapes or len({shape[0] for shape in shapes}) > 1:
        return False
    if any(len(shape) == 1 for shape in shapes):
        return True
    rows, columns = max(shapes)
    if rows <= columns or len(shapes) > 1:
        return rows > columns
    for name in dims.keys() & leaves.keys():
        return leaves[name].ndim - len(dims[name]) == 1
    single = rows >= _FEWEST_IN_LONE_CHAIN
    reading = f"one chain of {rows:,}" if single else f"{rows:,} chains of {columns:,}"
    warnings.warn(
        f"to_arviz takes these as {reading} draws, but their shape allows another reading. Pass "
        "the Result or the fit itself, or name the axes of one draw in dims.",
        stacklevel=6,
    )
    return single


def _axes(name: str, shape: tuple[int, ...], given: Any, coords: Any, strict: bool) -> list[str]:
    """The names of a variable's own axes. A log likelihood lacks those of one observation."""
    if isinstance(given, str) or (strict and len(given) != len(shape)):
        raise ValueError(
            f"dims[{name!r}] must list a name for each axis of one draw, whose shape is "
            f"{shape}, but it is {given!r}."
        )
    dims: list[Any] = [*(given or ()), *[None] * len(shape)]

    def fits(dim: Any, length: int) -> bool:
        return dim is not None and (strict or dim not in coords or len(coords[dim]) == length)

    return [dims[i] if fits(dims[i], n) else f"{name}_dim_{i}" for i, n in enumerate(shape)]


def _as_dataset(arviz: Any, arrays: dict[str, Any], coords: Any, axes: dict[str, Any]) -> Any:
    unsampled = "default_dims" if arviz.__version__.startswith("0.") else "sample_dims"
    options: Any = {} if all(x[:1] == ["chain"] for x in axes.values()) else {unsampled: []}
    dims = axes if options else {name: x[2:] for name, x in axes.items()}
    with warnings.catch_warnings():
        # ArviZ suspects swapped axes when there are more chains than draws.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension", UserWarning)
        options["attrs"] = {"inference_library": "jaxmc"}
        return arviz.dict_to_dataset(arrays, coords=coords, dims=dims, **options)


def _sample_statistics(result: Any, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    found = {name: step_statistic(result, field) for name, field in _STATISTICS.items()}
    found |= {name: step_flag(result, field) for name, field in _FLAGS.items()}
    step_size = own_field(result.kernel, "step_size")
    if step_size is not None and np.ndim(step_size) == 0:
        found["step_size"] = np.full(shape, np.asarray(step_size))
    return {name: np.asarray(value) for name, value in found.items() if value is not None}
