"""`sample`: from a log density to tuned chains, in one call."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxmc._compiler import TracedClosureError, is_concrete, is_staging, is_tracing
from jaxmc.core.checks import check_positive
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import PyTree
from jaxmc.core.untraceable import explained
from jaxmc.diagnostics.runs import checks
from jaxmc.run.driver import Run
from jaxmc.run.going_on import sample_batch
from jaxmc.run.job import DEFAULT_NUM_CHAINS, Job, continued, make_job
from jaxmc.run.progress import Progress
from jaxmc.run.result import Result
from jaxmc.run.traced import run_traced
from jaxmc.storage.checkpoint import Checkpoint, default_kernel

R = TypeVar("R", bound=Run)


@entry_point
def sample(
    key: Array,
    target: Any,
    position: PyTree,
    kernel: Any = None,
    *,
    num_chains: int = DEFAULT_NUM_CHAINS,
    num_draws: int = 1000,
    num_warmup: int | None = None,
    thin: int = 1,
    keep: Callable[[PyTree], PyTree] | None = None,
    per_chain: bool = False,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 3.0,
    devices: Sequence[Any] | None = None,
    vectorize: bool | None = None,
    reparameterize: bool = True,
    retune: bool = False,
) -> Result:
    """Tune a kernel, run chains, and warn of what is cheap to see.

    It also works under `jit` and `vmap`, with no progress bar, checkpoint or devices. There a bad
    start shows in `Result.status`, and the draws are NaN. All of `Result.warnings` make the
    status `UNRELIABLE`.

    Args:
        key: A JAX random key. A chain's random numbers depend only on it, on the chain's index
            and on the step's index.
        target: A log density, a `Target`, a `Minibatch` or a `Noisy`.
        position: One starting point, any pytree, from which the chains are dispersed. Or a
            `Result`, whose chains then go on with their tuning kept, or a batch of them. Or a fit
            from `jaxmc.approx`, from which each chain draws its start.
        kernel: The default is `mcmc.NUTS()`, or `mcmc.Microcanonical()` from 128 chains on. A
            `Minibatch` and a `Noisy` have their own. Settings that are left unset are tuned.
        num_chains: The number of chains. A `Result` keeps its own.
        num_draws: The number of draws to store from each.
        num_warmup: The steps before the first draw. Unset, warm-up runs until it has settled.
        thin: The steps from one draw to the next.
        keep: Maps a position to what is stored. It sees an ensemble's walkers one at a time.
        per_chain: The leaves of `position` have a leading chain axis, and each chain starts there.
        progress: Whether to show a bar, and when the model is being compiled. Unset, a terminal or
            a notebook shows the latter, and a bar if the run is long.
        checkpoint: A file to save to every few seconds. The same call resumes from it.
        checkpoint_interval: The seconds between saves, which is longer if they are costly.
        devices: JAX devices to share the chains among, such as `jax.devices()`.
        vectorize: Whether chains step together under `vmap`, or one after another. Unset, they do
            the latter on a CPU, unless they are many and the loop cannot be fused.
        reparameterize: Whether warm-up may learn coordinates that take out funnels. It does so for
            NUTS, HMC and `Microcanonical`, with the step size and metric unset. Draws are in your
            coordinates either way.
        retune: When going on from a `Result`, first adapt the step size and the metric to a target
            that has moved, even a step size that you gave. That takes about 25 steps of NUTS, or
            `num_warmup`. The new `Result` has the types of the old, as `jit` and `scan` need.

    Examples:
        >>> result = jaxmc.sample(jax.random.key(0), lambda x: -0.5 * jnp.sum(x**2), jnp.zeros(3))
        >>> result.draws.shape, result.warnings
        ((4, 1000, 3), ())
    """
    check_positive("checkpoint_interval", checkpoint_interval)
    options: dict[str, Any] = {
        "num_chains": num_chains,
        "num_draws": num_draws,
        "num_warmup": num_warmup,
        "thin": thin,
        "keep": keep,
        "per_chain": per_chain,
        "vectorize": vectorize,
        "reparameterize": reparameterize,
        "retune": retune,
    }
    if isinstance(position, Result) and position.batch_shape:
        options |= {"checkpoint": checkpoint, "devices": devices}
        options["kernel"] = None if kernel is position.kernel else kernel
        return sample_batch(functools.partial(sample, **options), key, target, position)
    if checkpoint is not None and kernel is None and not isinstance(position, Result):
        kernel = default_kernel(checkpoint)
    job = make_job(key, target, position, kernel, **options)
    with explained():
        # Under `grad` or `vmap` alone, a job that none of their tracers reach can run as usual.
        if not is_tracing() or (is_concrete(job.inputs) and not is_staging()):
            with contextlib.suppress(TracedClosureError):
                result = run_eagerly(job, progress, devices, checkpoint, checkpoint_interval)
                return checks.report(result)
        if checkpoint is not None or devices is not None:
            raise ValueError("checkpoint and devices cannot be used under jit, vmap or grad.")
        return checks.report(run_traced(job))


def run_eagerly(
    job: Job,
    progress: bool | None,
    devices: Sequence[Any] | None,
    checkpoint: Any = None,
    interval: float = math.inf,
) -> Result:
    """Run a job from Python, without judging it."""
    return drive(functools.partial(Run, job, devices), progress, checkpoint, interval).result()


@explained()
def drive(start: Callable[..., R], progress: bool | None, checkpoint: Any, interval: float) -> R:
    """Start a run and take it to its end, with a progress bar and checkpoints."""
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(Progress(progress))
        run = start(interval, bar.announce_compiling, on_host=checkpoint is not None)
        saver = checkpoint is not None and Checkpoint(checkpoint, run, interval)
        if saver:
            stack.enter_context(saver)
        for _ in run.chunks():
            if run.place.in_charge:
                bar.show(run.step, run.last_step)
            if saver:
                saver.save_if_due()
        if saver:
            saver.save()
    return run


def go_on(
    job: Job,
    earlier: Result,
    num_draws: int,
    devices: Sequence[Any] | None,
    progress: bool | None,
) -> Result:
    """The next draws of a job that has got as far as `earlier`, with the counts of both."""
    result = run_eagerly(continued(job, earlier, num_draws), progress, devices)
    return result.replace(counts=jax.tree.map(np.add, earlier.counts, result.counts))
