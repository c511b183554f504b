"""The summary of a run, as numbers, text and HTML."""

import dataclasses
import html
import math
import os
import textwrap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.threads import Pool
from jaxmc.diagnostics.agreement import rank_rhat
from jaxmc.diagnostics.arrays import AnyArray, namespace, normal_scores, sorted_quantile
from jaxmc.diagnostics.layout import Draws, flatten, pooled, where_meaningful
from jaxmc.diagnostics.precision import ess_method, mean_and_error, tail_ess, variance

_COLUMNS = ("mean", "sd", "mcse", "q5", "q50", "q95", "ess_bulk", "ess_tail", "rhat")
_MAX_ROWS = 40
_MAX_THREADS = 4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A table with a row for each scalar parameter. Its columns are NumPy vectors.

    `summary["theta[0]"]` is one row, whose columns are scalars, and `summary["theta"]` is the
    table of all the rows of that leaf. Printing elides the middle of a long table, and says how
    bad the hidden rows are. `to_text(max_rows=None)` shows them all.

    For a batch of runs the columns have its axes first, `summary[i]` is the table of one member,
    and printing gives a line for each, those that failed first.

    Attributes:
        names: The names of the rows.
        mean: The mean over all chains.
        sd: The standard deviation.
        mcse: The Monte Carlo standard error of the mean.
        q5: The 5% quantile.
        q50: The median.
        q95: The 95% quantile.
        ess_bulk: The bulk effective sample size.
        ess_tail: The tail effective sample size.
        rhat: The rank-normalised split R-hat.
        warnings: Sentences that are printed beneath the table.

    Examples:
        >>> table = jaxmc.diagnostics.summary({"mu": np.arange(40.0).reshape(2, 20)})
        >>> float(table["mu"].mean)
        19.5
    """

    names: tuple[str, ...]
    mean: np.ndarray
    sd: np.ndarray
    mcse: np.ndarray
    q5: np.ndarray
    q50: np.ndarray
    q95: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    rhat: np.ndarray
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Any:
        return iter(self.names)

    def __contains__(self, name: str) -> bool:
        return bool(self._find(name))

    def __getitem__(self, name: str) -> "Summary":
        rows = self._find(name)
        if not rows:
            raise KeyError(f"No row is named {name!r}. The names begin {self.names[:5]}.")
        index = rows[0] if self.names[rows[0]] == name else rows
        columns = {label: column[index] for label, column in self._columns().items()}
        return Summary(tuple(self.names[row] for row in rows), **columns)

    def to_dict(self) -> dict[str, dict[str, float]]:
        """The table as `{column: {name: value}}`, which `pandas.DataFrame` accepts."""
        return {
            label: dict(zip(self.names, column.tolist(), strict=True))
            for label, column in self._columns().items()
        }

    def to_text(self, max_rows: int | None = _MAX_ROWS) -> str:
        """The table as aligned text, with at most `max_rows` rows."""
        rows, notes = self._cells(max_rows)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in rows
        ]
        wrapped = [textwrap.fill(note, 100, subsequent_indent="  ") for note in notes]
        return "\n".join(lines + [""] * bool(notes) + wrapped)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        def tag(name: str, text: str, attributes: str = "") -> str:
            # Notebooks typeset whatever stands between two dollar signs in one text node.
            safe = html.escape(text).replace("$", "<span>$</span>")
            return f"<{name}{attributes}>{safe}</{name}>"

        (header, *rows), notes = self._cells(_MAX_ROWS)
        head = "".join(tag("th", label) for label in header)
        body = "".join(
            "<tr>"
            + tag("th", name, ' style="text-align: left"')
            + "".join(tag("td", cell) for cell in cells)
            + "</tr>"
            for name, *cells in rows
        )
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
            f"{''.join(tag('p', note) for note in notes)}</div>"
        )

    def _columns(self) -> dict[str, Any]:
        return {label: np.atleast_1d(getattr(self, label)) for label in _COLUMNS}

    def _find(self, name: str) -> list[int]:
        if name in self.names:
            return [self.names.index(name)]
        prefixes = (f"{name}[", f"{name}.")
        return [row for row, label in enumerate(self.names) if label.startswith(prefixes)]

    def _cells(self, max_rows: int | None) -> tuple[list[list[str]], list[str]]:
        """The header and the rows as text, and the notes that go beneath."""
        columns = self._columns()

        leaves = [name.rpartition("[")[0] or name for name in self.names]
        moving = {leaf for leaf, sd in zip(leaves, columns["sd"], strict=True) if sd > 0}

        def cells(row: int) -> list[str]:
            texts = _format_row(*(column[row] for column in columns.values()))
            # A constant among moving entries, as in a Cholesky factor, is no sign of trouble.
            fixed = columns["sd"][row] == 0 and leaves[row] in moving
            return [self.names[row], *("-" if fixed and x == "nan" else x for x in texts)]

        notes = [f"Warning: {warning}" for warning in self.warnings]
        if max_rows is None or len(self) <= max_rows:
            return [["", *_COLUMNS], *map(cells, range(len(self)))], notes
        start, stop = (max_rows + 1) // 2, len(self) - max_rows // 2
        rows = [*map(cells, range(start)), ["..."] + [""] * len(_COLUMNS)]
        rows += map(cells, range(stop, len(self)))
        return [["", *_COLUMNS], *rows], [self._describe_hidden(start, stop), *notes]

    def _describe_hidden(self, start: int, stop: int) -> str:
        size = np.fmin(self.ess_bulk, self.ess_tail)[start:stop]
        rhat, names = self.rhat[start:stop], self.names[start:stop]
        facts = []
        if not np.isnan(size).all():
            facts.append(f"lowest ESS {np.nanmin(size):.0f} ({names[np.nanargmin(size)]})")
        if not np.isnan(rhat).all():
            facts.append(f"highest R-hat {np.nanmax(rhat):.3f} ({names[np.nanargmax(rhat)]})")
        if np.isnan(size).any():
            facts.append(f"{np.isnan(size).sum()} with no ESS")
        return f"{stop - start:,} rows are not shown: {', '.join(facts)}."


def tabulate(chains: Draws) -> Summary:
    """`summary`, whose columns are traced if the draws are."""
    xp = namespace(chains.tree)
    # Sorts and FFTs release the interpreter's lock.
    with Pool(min(os.cpu_count() or 1, _MAX_THREADS)) as pool:
        columns = chains.map(_summarize, pool.map)
    mean, sd, mcse, *rest = (flatten(column) for column in columns)
    # A constant that was computed, such as a correlation matrix's diagonal, varies by rounding.
    constant = sd <= abs(mean) * flatten(jax.tree.map(_rounding, chains.tree))
    mcse, *checks = (xp.where(constant, np.nan, x) for x in (mcse, *rest[3:]))
    vectors: list[Any] = [mean, xp.where(constant, 0, sd), mcse, *rest[:3], *checks]
    return Summary(tuple(chains.names()), *vectors)


def _rounding(leaf: np.ndarray) -> np.ndarray:
    is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
    return np.full(leaf.shape[3:], 2 * float(jnp.finfo(leaf.dtype).eps) if is_float else 0)


def _summarize(block: AnyArray) -> tuple[AnyArray, ...]:
    xp = namespace(block)
    mean, error, _ = mean_and_error(block)
    ordered = xp.sort(pooled(block), axis=1)
    quantiles = [sorted_quantile(ordered, probability) for probability in (0.05, 0.5, 0.95)]
    pieces, measure = ess_method(block)
    scores = normal_scores(pieces) if pieces.size else pieces
    rhat = rank_rhat(block, None if pieces is block else scores, ordered)
    checks = xp.stack([measure(scores), tail_ess(block, ordered), rhat], axis=1)
    return mean, variance(block) ** 0.5, error, *quantiles, *where_meaningful(block, checks).T


def _format_row(mean: float, sd: float, mcse: float, *rest: float) -> list[str]:
    """Three digits of the spread set the decimals of a row, so that a large mean hides nothing."""
    *quantiles, bulk, tail, rhat = rest
    scale = next((abs(x) for x in (sd, mean) if math.isfinite(x) and x != 0), 1.0)
    place = math.floor(math.log10(scale)) - 2

    def number(value: float, place: int) -> str:
        if -7 <= place <= 4 or value == 0 or not math.isfinite(value):
            return f"{value:z.{min(max(-place, 0), 7)}f}"
        digits = math.floor(math.log10(abs(value))) - place
        return f"{value:.{min(max(digits, 0), 15)}e}"

    error_place = math.floor(math.log10(mcse)) - 1 if 0 < mcse < math.inf else place
    return [
        number(mean, place),
        number(sd, place),
        number(mcse, error_place),
        *(number(quantile, place) for quantile in quantiles),
        f"{bulk:.0f}",
        f"{tail:.0f}",
        f"{rhat:.3f}",
    ]
