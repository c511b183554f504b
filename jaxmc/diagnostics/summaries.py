"""The summary of a run, or of a batch of them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmc._compiler import is_concrete
from jaxmc.core.batch import batch_shape_of, each_member, label, stacked
from jaxmc.core.devices import entry_point
from jaxmc.core.status import Status
from jaxmc.diagnostics.layout import as_draws
from jaxmc.diagnostics.table import Summary, tabulate


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BatchSummary(Summary):
    """A `Summary` whose columns have the batch's axes first. It prints a line for each member."""

    status: np.ndarray
    _members: Sequence[Summary]

    @staticmethod
    def of(members: Sequence[Summary], status: Any, warnings: tuple[str, ...] = ()) -> Any:
        status, names = np.asarray(status), members[0].names
        fields = [{name: getattr(x, name) for name in x._columns()} for x in members]
        columns = stacked(fields, status.shape)
        return BatchSummary(names, **columns, warnings=warnings, status=status, _members=members)

    def __getitem__(self, index: Any) -> Summary:
        if isinstance(index, str):
            return BatchSummary.of([member[index] for member in self._members], self.status)
        places = np.arange(self.status.size).reshape(self.status.shape)[index]
        members = [self._members[place] for place in np.ravel(places)]
        return BatchSummary.of(members, self.status[index]) if np.ndim(places) else members[0]

    def to_dict(self) -> dict[str, dict[Any, float]]:
        tables = dict(zip(np.ndindex(self.status.shape), self._members, strict=True))
        columns: dict[str, dict[Any, float]] = {name: {} for name in self._columns()}
        for at, table in tables.items():
            for name, column in table.to_dict().items():
                columns[name] |= {(*at, row): value for row, value in column.items()}
        return columns

    def _cells(self, max_rows: int | None) -> tuple[list[list[str]], list[str]]:
        """Those that failed come first."""
        status, places = self.status.ravel(), list(np.ndindex(self.status.shape))
        order = np.lexsort([status == Status.UNRELIABLE, status == Status.OK])[:max_rows]

        def cells(i: int) -> list[str]:
            columns = self._members[i]._columns()
            size = np.fmin.reduce([*columns["ess_bulk"], *columns["ess_tail"], math.nan])
            rhat = np.fmax.reduce([*columns["rhat"], math.nan])
            return [label(places[i]), Status(status[i]).name, f"{size:.0f}", f"{rhat:.3f}"]

        hidden = f", and {len(status) - len(order):,} are not shown" * (len(order) < len(status))
        count = f"{np.sum(status == Status.OK):,} of {len(status):,} members are OK{hidden}."
        notes = [f"{count} For the parameters of one, print summary{label(places[order[0]])}."]
        header = ["member", "status", "lowest ESS", "highest R-hat"]
        return [header, *map(cells, order)], notes + [f"Warning: {x}" for x in self.warnings]


@entry_point
def summary(draws: Any, *, walkers: bool = False) -> Summary:
    """Means, quantiles and diagnostics of every parameter, in one pass over the draws.

    Args:
        draws: A `Result`, or an array or pytree with the leading axes (chain, draw). They must be
            concrete: under `jit`, use `mean_estimate`, `ess` and `rhat`.
        walkers: The axes are (chain, draw, walker), and each ensemble counts as one chain.

    Returns:
        A `Summary`, whose columns equal `mcse`, `ess` and `rhat`.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> jaxmc.diagnostics.summary({"theta": x}).names
        ('theta[0]', 'theta[1]')
    """
    if batch_shape_of(draws) and is_concrete(draws):
        return BatchSummary.of(each_member(summary, draws), draws.status)
    chains = as_draws(draws, walkers)
    chains.require_concrete("summary")
    return tabulate(chains)
