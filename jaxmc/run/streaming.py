"""Means and variances over runs too long to store."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._compiler import is_tracing
from jaxmc.core.checks import as_count, check_callable, check_positive
from jaxmc.core.devices import entry_point
from jaxmc.core.estimate import Estimate
from jaxmc.core.moments import Moments
from jaxmc.core.pytree import PyTree, Struct, num_bytes, static
from jaxmc.core.status import graver
from jaxmc.diagnostics import ess, mean_estimate
from jaxmc.diagnostics.runs import checks
from jaxmc.diagnostics.runs.causes import Cause
from jaxmc.run.driver import Run
from jaxmc.run.job import Job, check_length, make_job
from jaxmc.run.result import Result
from jaxmc.run.sampling import drive

_NUM_BATCHES = 64
_BLOCK_BYTES, _LONGEST_BLOCK = 2**22, 2**13
_FEWEST_EFFECTIVE_BATCHES = 0.3  # as a share of all: below it, batches are too short
_CORRELATED = (
    "The batch means are strongly correlated, constant or not finite, so the error bar is "
    "unreliable. Raise num_draws, and check that the chains move."
)


class Stream(Struct):
    """What `stream` returns.

    Attributes:
        mean: An `Estimate` of the mean of f, with an error from batch means.
        variance: The variance of f.
        last: A `Result` with each chain's last draw. Pass it as the position to go on.
        warnings: Sentences that each name a failed diagnostic, and a remedy.
    """

    mean: Estimate
    variance: PyTree
    last: Result
    warnings: tuple[str, ...] = static()


@entry_point
def stream(
    key: Array,
    f: Callable[[PyTree], PyTree],
    target: Any,
    position: PyTree,
    kernel: Any = None,
    *,
    num_draws: int,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 3.0,
    devices: Sequence[Any] | None = None,
    **sample_options: Any,
) -> Stream:
    """Average `f` over the draws that `sample` would make, in memory that does not grow with them.

    Each chain is cut into 64 batches, and the error of the mean is that of the batch means, with
    any correlation between them allowed for.

    Args:
        key: A JAX random key.
        f: Maps one position to a pytree. It sees an ensemble's walkers one at a time.
        target: As for `sample`.
        position: As for `sample`.
        kernel: As for `sample`.
        num_draws: The draws of each chain, at least 64.
        progress: As for `sample`.
        checkpoint: As for `sample`, but `num_draws` must stay the same, since it sets the batches.
        checkpoint_interval: As for `sample`.
        devices: As for `sample`.
        **sample_options: `num_chains`, `num_warmup`, `thin`, `per_chain`, `vectorize` and
            `reparameterize`.

    Examples:
        >>> logdensity, kernel = lambda x: -0.5 * x**2, jaxmc.mcmc.RandomWalk(2.4)
        >>> run = jaxmc.stream(jax.random.key(0), jnp.square, logdensity, 0.0, kernel,
        ...                    num_draws=100_000, num_warmup=0)
        >>> round(float(run.mean.value), 1), round(float(run.variance))
        (1.0, 2)
    """
    if is_tracing():
        raise TypeError("stream cannot be traced. Under jit, use sample with keep and thin.")
    num_draws = as_count("num_draws", num_draws, _NUM_BATCHES)
    check_callable("f", f)
    check_positive("checkpoint_interval", checkpoint_interval)
    job = make_job(key, target, position, kernel, num_draws=num_draws, keep=f, **sample_options)
    check_length(job)
    interval = math.inf if checkpoint is None else checkpoint_interval
    run = drive(functools.partial(_Streaming, job, devices), progress, checkpoint, interval)
    result, means = run.result(), run.sums.batch_means
    trips = None if checks.count_round_trips(result.info) is None else run.sums.round_trips
    value, variance = jax.device_get(_pooled(run.sums.total))
    estimate = mean_estimate(means)
    with np.errstate(all="ignore"):
        sizes = jax.tree.map(lambda v, error: v / error**2, variance, estimate.stderr)
    fewest = _FEWEST_EFFECTIVE_BATCHES * _NUM_BATCHES * result.num_chains
    diagnostics = [*checks.from_steps(result, num_draws, trips), checks.split_disagreement(means)]
    enough = all(np.all(x >= fewest) for x in jax.tree.leaves(ess(means, kind="mean")))
    diagnostics.append(checks.Diagnostic(Cause.LOW_ESS, not enough, _CORRELATED))
    result, sentences = checks.judge(result, diagnostics)
    checks.warn(sentences)
    draws, info = jax.tree.map(
        lambda x: np.array(np.asarray(x)[:, -1:]), (result.draws, result.info)
    )
    mean = Estimate(value, estimate.stderr, sizes, graver(result._status, estimate.status))
    return Stream(mean, variance, result.replace(draws=draws, info=info), sentences)


class _Sums(NamedTuple):
    """What is left of the first `num_draws` of each chain."""

    num_draws: Any
    total: Moments  # of the finished batches
    batch: Moments
    batch_means: PyTree
    round_trips: Any


class _Streaming(Run):
    """A run whose rows hold one block of draws at a time. No block depends on the clock."""

    def __init__(
        self, job: Job, devices: Any, interval: float, on_compiling: Any, **_: bool
    ) -> None:
        brief = job._replace(lengths=job.lengths._replace(num_draws=1))
        super().__init__(brief, devices, interval, on_compiling, on_host=True)
        size = max(1, _BLOCK_BYTES // max(1, num_bytes(self.rows)))
        self._size = min(size, _LONGEST_BLOCK, -(-job.lengths.num_draws // _NUM_BATCHES))
        self.job = job
        self.rows = jax.tree.map(
            lambda x: np.zeros((len(x), self._size, *x.shape[2:]), x.dtype), self.rows
        )
        self._empty = empty = self._moments(0)
        means = jax.tree.map(lambda x: np.zeros((len(x), _NUM_BATCHES, *x.shape[1:])), _mean(empty))
        self.sums = _Sums(np.int64(0), empty, empty, means, np.float64(0))

    def chunks(self, num_draws: int | None = None) -> Iterator[None]:
        edges = np.linspace(0, self.job.lengths.num_draws, _NUM_BATCHES + 1).round().astype(int)
        for index, (start, stop) in enumerate(itertools.pairwise(edges.tolist())):
            for first in range(start, stop, self._size):
                self.first_row, end = first, min(first + self._size, stop)
                if end > self.sums.num_draws:
                    yield from super().chunks(end)
                    self._absorb(end, index if end == stop else None)

    def stored(self) -> dict[str, Any]:
        """With no draws, since a file's rows are for good."""
        result = self.result(on_device=False)
        draws, info = jax.tree.map(lambda x: x[:, :0], (result.draws, result.info))
        return result.replace(draws=draws, info=info)._stored()

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"length of the stream": self.job.lengths.num_draws}

    def snapshot(self) -> tuple[Any, Any]:
        shared, block = super().snapshot()
        return shared, {"chains": block, "rows": self.rows, "sums": jax.device_get(self.sums)}

    def restore(self, step: int, shared: Any, block: Any, kernel: Any) -> None:
        super().restore(step, shared, block["chains"], kernel)
        self.rows, self.sums = block["rows"], block["sums"]

    def _absorb(self, end: int, finished_batch: int | None) -> None:
        _, total, batch, means, trips = self.sums
        batch = _merge(batch, self._moments(end - self.first_row))
        info = jax.tree.map(lambda x: x[:, : end - self.first_row], self.rows[1])
        trips += checks.count_round_trips(info) or 0
        if finished_batch is not None:
            for stack, mean in zip(*map(jax.tree.leaves, (means, _mean(batch))), strict=True):
                stack[:, finished_batch] = mean
            total, batch = _merge(total, batch), self._empty
        self.sums = _Sums(np.int64(end), total, batch, means, trips)

    def _moments(self, count: int) -> Moments:
        """Of each chain's first rows. It waits, since the rows will be overwritten."""
        real = np.arange(self._size) < count
        return jax.block_until_ready(
            _of_rows(self.rows[0], real, self.job.inputs.kernel.has_walkers)
        )


@functools.partial(jax.jit, static_argnums=2)
def _of_rows(values: PyTree, real: Array, has_walkers: bool) -> Moments:
    if has_walkers:
        real = real.repeat(jax.tree.leaves(values)[0].shape[2])
        values = jax.tree.map(lambda x: x.reshape(len(x), len(real), *x.shape[3:]), values)
    return jax.vmap(lambda x: Moments.of(x, real))(values)


@jax.jit
def _pooled(chains: Moments) -> tuple[PyTree, PyTree]:
    moments = chains.pool()
    return moments.mean, moments.variance


_merge = jax.jit(jax.vmap(Moments.merge))
_mean = jax.jit(lambda moments: moments.mean)
