"""What the estimators that run chains of their own share."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.core.checks import as_count, check_memory
from jaxmc.core.estimate import Estimate
from jaxmc.core.pooled import pool
from jaxmc.core.pytree import PyTree, num_bytes, static
from jaxmc.core.target import Target
from jaxmc.diagnostics.runs import checks
from jaxmc.diff.support.arguments import Observable, float_args, with_args
from jaxmc.diff.support.draws import (
    agreement,
    chain_mean,
    liveliness,
    sample_frozen,
    soundness,
    with_status,
)
from jaxmc.diff.support.estimator import Estimator, Request
from jaxmc.run import Result

_SHORTEST_BURN_IN = 200


class Lengths(NamedTuple):
    """Steps before the first draw, the number of draws, and the steps between them."""

    burn_in: int
    num_draws: int
    thin: int


class Start(NamedTuple):
    """Chains after warm-up: key data for each, their `Result`, and the user's own kernel."""

    seeds: Array
    result: Result
    kernel: Any
    lengths: Lengths

    def report(self, draws: PyTree, **changes: Any) -> Result:
        """The run that made these pooled draws, judged and warned of as by `sample`."""
        axes = len(self.seeds), self.lengths.num_draws
        draws = jax.tree.map(lambda x: x.reshape(axes + x.shape[1:]), lax.stop_gradient(draws))
        run = self.result.replace(draws=draws, info=None, thin=self.lengths.thin, **changes)
        return checks.report(run)


class ChainEstimator(Estimator):
    """Warms up with `sample`, and then runs the tuned kernel with a derivative alongside.

    The derivative starts at 0, so it needs a burn-in of its own to forget that.
    """

    burn_in: int | None = static(default=None)
    _fits_tail = True

    def __post_init__(self) -> None:
        if self.burn_in is not None:
            self._set(burn_in=as_count("burn_in", self.burn_in, 0))

    def choose_kernel(self, kernel: Any) -> Any:
        """The default for `None`. Refuse a kernel that does not suit."""
        raise NotImplementedError

    def terms(self, f: Any, target: Target, start: Start) -> tuple[PyTree, Any, Result]:
        """Pooled terms whose mean is the average, a guard on its derivative, and the run."""
        raise NotImplementedError

    def expectation(self, f: Any, target: Target, request: Request) -> PyTree:
        terms, run = self._guarded_terms(f, target, self._warm_up(target, request))
        factor = agreement(run, terms) * liveliness(run)
        return jax.tree.map(lambda x: (x.mean(0) * factor).astype(x.dtype), terms)

    def derivative(self, f: Any, target: Target, request: Request) -> Estimate:
        start = self._warm_up(target, request)

        def terms(params: PyTree) -> tuple[PyTree, Any]:
            moved = with_args(target, params)
            values, run = self._guarded_terms(Observable.of(f, moved), moved, start)
            return values, run.status

        slopes, status = jax.jacfwd(terms, has_aux=True)(float_args(target))
        axes = len(start.seeds), start.lengths.num_draws
        series = jax.tree.map(lambda x: x.reshape(axes + x.shape[1:]), slopes)
        return with_status(chain_mean(series, fits_tail=self._fits_tail), status)

    def _guarded_terms(self, f: Any, target: Target, start: Start) -> tuple[PyTree, Result]:
        terms, factor, run = self.terms(f, target, start)
        factor *= soundness(run)
        return jax.tree.map(lambda x: (x * factor).astype(x.dtype), terms), run

    def _warm_up(self, target: Target, request: Request) -> Start:
        key, position, kernel, options = request
        if isinstance(position, Result):
            given = self.choose_kernel(position.kernel)
        else:
            given = kernel = self.choose_kernel(kernel)
        num_draws = as_count("num_draws", options.get("num_draws", 1000))
        thin = as_count("thin", options.get("thin", 1))
        burn_in = self.burn_in
        if burn_in is None:
            burn_in = max(_SHORTEST_BURN_IN, num_draws * thin // 5)
        first, second = jax.random.split(key)
        options = options | {"num_draws": 1, "thin": 1}
        result = sample_frozen(first, target, position, kernel, **options)
        check_memory(
            f"{result.num_chains:,} chains of {num_draws:,} draws",
            8 * (num_draws + burn_in // thin) * num_bytes(result.draws),
            "Store fewer draws with thin.",
        )
        seeds = jax.random.key_data(noise.fold_in(second, jnp.arange(result.num_chains)))
        return Start(seeds, result, given, Lengths(burn_in, num_draws, thin))


def record(
    step: Callable[[Array, Any], Any],
    view: Callable[[Any], PyTree],
    seeds: Array,
    carries: Any,
    lengths: Lengths,
) -> tuple[Any, PyTree]:
    """Run `step(key, carry)` on each chain. Return the last carries and the pooled views.

    Reverse mode keeps one carry for each of about √T blocks of the T draws, and redoes the rest.
    """
    burn_in, num_draws, thin = lengths
    total = num_draws + -(-burn_in // thin)
    size = math.isqrt(total - 1) + 1
    # What is needed to fill the last block lengthens the burn-in.
    indices = jnp.arange(size * -(-total // size), dtype=jnp.int32).reshape(-1, size)

    def chain(seed: Array, carry: Any) -> tuple[Any, PyTree]:
        def take_step(carry: Any, index: Array) -> tuple[Any, None]:
            return step(noise.key_at(seed, index), carry), None

        def draw(carry: Any, index: Array) -> tuple[Any, PyTree]:
            if thin == 1:
                carry, _ = take_step(carry, index)
            else:
                steps = index * thin + jnp.arange(thin, dtype=jnp.int32)
                carry, _ = lax.scan(jax.checkpoint(take_step, prevent_cse=False), carry, steps)
            return carry, view(carry)

        block = jax.checkpoint(lambda carry, rows: lax.scan(draw, carry, rows), prevent_cse=False)
        carry, views = lax.scan(block, carry, indices)
        return carry, jax.tree.map(lambda x: x[-num_draws:], pool(views, 2))

    carries, views = jax.vmap(chain)(seeds, carries)
    return carries, pool(views, 2)
