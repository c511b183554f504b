"""What `sample` and `load` return."""

import dataclasses
import html
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc._compiler import contents, is_concrete
from jaxmc.adapt.report import WarmupReport
from jaxmc.core.batch import attributed, by_member, each_member
from jaxmc.core.checks import check_callable
from jaxmc.core.closures import is_array_tree
from jaxmc.core.devices import entry_point
from jaxmc.core.estimate import Estimate
from jaxmc.core.pytree import PyTree
from jaxmc.core.status import graver, named, unreliable_if
from jaxmc.core.target import Estimated, as_target
from jaxmc.diagnostics import Summary, mean_estimate, summary
from jaxmc.diagnostics.events import with_unseen_events
from jaxmc.diagnostics.runs import checks, convergence
from jaxmc.diagnostics.runs.causes import Cause
from jaxmc.diagnostics.runs.record import Counts, Record
from jaxmc.diagnostics.summaries import BatchSummary
from jaxmc.mcmc.bases.transformed import split
from jaxmc.storage import results

_MEMBERS_AT_ONCE = 64


class Result(Record):
    """The draws of a run, and all that is needed to judge it or to go on with it.

    One that comes out of `vmap` is a batch. All its arrays have `batch_shape` in front, `result[i]`
    is a member, and the methods treat each member apart.

    Attributes:
        draws: The positions, or what `keep` made of them, with the leading axes (chain, draw). An
            ensemble's are (chain, draw, walker).
        info: The kernel's report on the step that made each draw, by (chain, draw).
        kernel: The tuned kernel.
        target: The target, with copies of any NumPy arrays. It is `None` in a result that was
            loaded without one.
        state: The last state of each chain.
        warmup: What warm-up did, as a `jaxmc.adapt.WarmupReport`.
        counts: For each chain, how many steps after warm-up were `divergent`, `invalid` (met a
            NaN or +inf), `capped` (hit a loop's limit) or `saturated` (hit the depth limit), and
            how many of every fourth step were `rounded` (ended within rounding of a bound).
        num_steps: The steps that each chain has taken in all.
        thin: The steps from one draw to the next.
        has_walkers: Whether the draws have a walker axis.
        num_chains: The number of chains.
        num_draws: The number of draws in each chain.
        num_superchains: If set, chains whose indices are equal modulo this shared a start.
    """

    @property  # type: ignore[misc]
    def status(self) -> Any:
        """A `Status`, which is `OK` exactly if there are no `warnings`.

        Inside `jit`, a bad start or step size shows here, with NaN draws.
        """
        if not is_array_tree(self.counts):  # a tree of shapes or of axes
            return self._status
        return named(unreliable_if(self._status, self.causes != 0))

    @status.setter
    def status(self, code: Any) -> None:
        self._set(status=code)

    @property
    def causes(self) -> Any:
        """The `Cause` of each warning, as flags. Under `jit`, or for a batch, they are integers."""
        if is_concrete(self) and not checks.is_afar(self):
            if self.batch_shape:
                causes = [member.causes for member in self._members()]
                return np.array(causes, np.int32).reshape(self.batch_shape)
            return Cause(int(checks.causes_of(self._examined()[1])))
        flags = _traced_causes(jax.lax.stop_gradient(self))
        return Cause(int(flags)) if is_concrete(flags) and not flags.ndim else flags

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every diagnostic that the draws fail, as sentences that name a cause and a remedy.

        Those of a batch begin with the members that they hold for.
        """
        self._require_concrete("warnings")
        if self.batch_shape:
            return attributed([member.warnings for member in self._members()], self.batch_shape)
        return checks.sentences_of(self._examined()[1])

    def summary(self) -> Summary:
        """A table of means, quantiles, errors, ESS and R-hat, with the warnings beneath it."""
        self._require_concrete("summary")
        if self.batch_shape:
            status = np.reshape([member.status for member in self._members()], self.batch_shape)
            return BatchSummary.of(each_member(Result.summary, self), status, self.warnings)
        return self._examined()[0] or summary(self)  # which says what is wrong with the draws

    @entry_point
    @by_member
    def estimate(self, f: Callable[[PyTree], PyTree] | None = None) -> Estimate:
        """The mean of `f(draw)`, with an error that allows for autocorrelation.

        An event that held at no draw, or at all, gets a warning and the status `UNRELIABLE`. Its
        95% interval then reaches 3/ESS, the rule of three, for the least ESS of the draws.
        """
        values = self.draws
        if f is not None:
            check_callable("f", f)
            for _ in range(2 + self.has_walkers):
                f = jax.vmap(f)
            values = f(values)
        estimate = mean_estimate(values, walkers=self.has_walkers)
        estimate = estimate.replace(status=graver(self.status, estimate.status))
        return estimate if f is None else with_unseen_events(estimate, values, self)

    def to_arviz(self, **options: Any) -> Any:
        """The run for ArviZ. For its groups and the options, see `jaxmc.interop.to_arviz`."""
        from jaxmc.interop import to_arviz

        return to_arviz(self, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `jaxmc.load` reads. It replaces an older file whole or not at all."""
        self._require_concrete("save")
        results.save(path, self._stored(), self.target)

    @entry_point
    def _examined(self) -> tuple[Summary | None, list[checks.Diagnostic]]:
        """The summary and all the diagnostics. They are kept, since they are costly."""
        # The draws may be a dict or a NumPy array, and so may have changed since the last call.
        draws, (earlier, found) = contents(self.draws), vars(self).get("_found", (None, None))
        if draws != earlier:
            with jax.ensure_compile_time_eval():
                table, diagnostics = convergence.examine(self)
            if table is not None:
                table = dataclasses.replace(table, warnings=checks.sentences_of(diagnostics))
            found = table, diagnostics
            self._set(_found=(draws, found))
        return found

    def _require_concrete(self, method: str) -> None:
        if not is_concrete(self.draws, self.counts):
            raise TypeError(f"Call {method} outside jit. Inside, read status or call estimate.")

    def __repr__(self) -> str:
        if not hasattr(self.counts.divergent, "shape"):
            return "Result(...)"
        kernel = type(split(self.kernel)[0]).__name__
        size = f"{self.num_chains:,} chains of {self.num_draws:,} draws"
        if self.batch_shape:
            return f"Result(batch_shape={self.batch_shape}, each {size} by {kernel})"
        return f"Result({size} by {kernel}, status={self.status})"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.summary()._repr_html_()}"


@jax.jit
def _traced_causes(result: Result) -> Any:
    if result.batch_shape:  # a few members at a time, since each needs many copies of its draws
        return jax.lax.map(_traced_causes, result, batch_size=_MEMBERS_AT_ONCE)
    return checks.causes_of(convergence.examine(result)[1])


def load(path: str | os.PathLike[str], target: Any = None) -> Result:
    """Read a saved `Result`, or the draws so far of a checkpoint, even one that is being written.

    The file holds no pickle, and no code runs. Arrays come back as NumPy's, in their stored types.
    An object that held a function, or whose class is not imported, comes back as a named tuple.

    Args:
        path: The file.
        target: Becomes `Result.target`, which a file cannot hold. It must be the run's own.
            For a batch, each of its arrays has the batch's axes in front, or else is shared.

    Raises:
        ValueError: If the file is cut short, corrupt, newer than this library, or from another
            target.
    """

    def record(warmup: Any, counts: Any, **fields: Any) -> Result:
        return Result(warmup=WarmupReport(**warmup), counts=Counts(**counts), **fields)

    target = None if target is None else as_target(target, Estimated)
    return results.load(path, record, target)
