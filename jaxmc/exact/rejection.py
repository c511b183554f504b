"""Accept-reject: keep a draw x from q with probability p(x)/(M·q(x)) (von Neumann 1951)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._compiler import is_concrete, is_tracing, noise
from jaxmc.core.checks import as_count, as_key
from jaxmc.core.devices import at_full_precision, entry_point
from jaxmc.core.errors import warn
from jaxmc.core.estimate import Estimate
from jaxmc.core.guard import forbid_derivative
from jaxmc.core.pytree import PyTree, Struct, num_bytes, take
from jaxmc.core.status import Status, with_named_status
from jaxmc.core.target import Target, as_target
from jaxmc.exact.distribution import Distribution, as_distribution, check_room, event, spoil

_BATCH_BYTES = 2**16
_PILOT_SIZE = 256


@with_named_status
class Accepted(Struct):
    """The result of `accept_reject`.

    Attributes:
        draws: The draws, along a leading axis. Unless `status` is OK they are NaN, or the most
            negative integer.
        acceptance: The `Estimate` of the acceptance rate Z/M, for a target of total mass Z.
        max_log_ratio: The largest log(p/q) among the proposals, which `log_bound` must reach.
        status: OK, BOUND_VIOLATED, NOT_FINITE or CAP_REACHED.
    """

    draws: PyTree
    acceptance: Estimate
    max_log_ratio: Array
    status: Array


@entry_point
def accept_reject(
    key: Array,
    target: Any,
    proposal: Any,
    log_bound: ArrayLike,
    n: int,
    *,
    max_trials: int = 1_000_000,
) -> Accepted:
    """Draw exactly from an unnormalised density p, given a proposal q with p ≤ M·q.

    Proposals are made in batches and the bound is checked at each. The law may be continuous or
    discrete, on any pytree. Differentiating the draws raises an error.

    Args:
        key: A random key.
        target: log p, as a function or a `Target`.
        proposal: The distribution q.
        log_bound: log M.
        n: The number of draws.
        max_trials: Give up after about this many rejections in a row.

    Returns:
        The draws, with the acceptance rate.

    Raises:
        ValueError: If the bound fails, the density is NaN or the trials run out. Under `jit`,
            `status` reports these.

    Examples:
        >>> key, disc = jax.random.key(0), jaxmc.exact.Ball(2)
        >>> result = jaxmc.exact.accept_reject(key, lambda x: jnp.log(x @ x), disc, 1.1448, 4000)
        >>> result.draws.shape, round(float(result.acceptance.value), 1)
        ((4000, 2), 0.5)
    """
    key, n = as_key(key), as_count("n", n)
    law = AcceptReject._unchecked(target, proposal, log_bound, None, max_trials)
    check_room(law.proposal, n)
    return _report(law, _run(law, key, n, max(n, _PILOT_SIZE)))


class AcceptReject(Distribution):
    """`accept_reject` as a distribution, to use as a component, a prior or a proposal.

    Outside `jit`, building one makes 256 trial draws to check the bound.

    Args:
        target: log p, as a function or a `Target`.
        proposal: The distribution q.
        log_bound: log M, where p ≤ M·q.
        log_normalizer: The log of the total mass of p. Only `log_prob` needs it.
        max_trials: A draw fails after about this many rejections in a row.

    Examples:
        >>> half_disc = jaxmc.exact.AcceptReject(
        ...     lambda x: jnp.where(x[0] > 0, 0, -jnp.inf), jaxmc.exact.Ball(2), np.log(np.pi))
        >>> bool(np.all(np.asarray(half_disc.sample(jax.random.key(0), 256))[:, 0] > 0))
        True
    """

    target: Target
    proposal: Distribution
    log_bound: ArrayLike
    log_normalizer: ArrayLike | None
    max_trials: ArrayLike

    _failure = (
        "log_bound is too low, the density is NaN, or max_trials ran out. "
        "jaxmc.exact.accept_reject tells which."
    )

    @at_full_precision
    def __init__(
        self,
        target: Any,
        proposal: Any,
        log_bound: ArrayLike,
        *,
        log_normalizer: ArrayLike | None = None,
        max_trials: int = 100_000,
    ) -> None:
        self._set(**vars(self._unchecked(target, proposal, log_bound, log_normalizer, max_trials)))
        if not is_tracing():
            _report(self, _run(self, jax.random.key(0), _PILOT_SIZE, _PILOT_SIZE))

    @classmethod
    def _unchecked(
        cls, target: Any, proposal: Any, log_bound: Any, log_normalizer: Any, max_trials: int
    ) -> "AcceptReject":
        if np.shape(log_bound) or (is_concrete(log_bound) and not np.isfinite(log_bound)):
            raise ValueError(f"log_bound must be one finite number, but it is {log_bound}.")
        law = object.__new__(cls)
        law._set(target=as_target(target), proposal=as_distribution("proposal", proposal))
        law._set(log_bound=log_bound, log_normalizer=log_normalizer)
        law._set(max_trials=float(as_count("max_trials", max_trials)))
        return law

    def _draw(self, key: Array) -> PyTree:
        return take(self._draw_many(key, 1), 0)

    def _draw_many(self, key: Array, n: int) -> PyTree:
        return _run(self, key, n, n).draws

    def _logdensity(self, x: PyTree) -> Array:
        if self.log_normalizer is None:
            raise TypeError(
                "log_prob needs the target's total mass. Pass log_normalizer, which is log_bound "
                "plus the log of the acceptance rate."
            )
        possible = self.proposal._logdensity(x) > -jnp.inf
        return jnp.where(possible, self.target(x) - self.log_normalizer, -jnp.inf)

    def _is_singular(self) -> Any:
        return self.proposal._is_singular()


class _Progress(NamedTuple):
    draws: PyTree
    num_accepted: Array
    num_batches: Array
    empty_batches: Array
    max_log_ratio: Array
    status: Array


@functools.partial(jax.jit, static_argnames=("n", "batch"))
def _run(law: AcceptReject, key: Array, n: int, batch: int) -> Accepted:
    like = event(law.proposal)
    batch = min(batch, max(_BATCH_BYTES // num_bytes(like), 16))
    dtype = jax.eval_shape(lambda x: law.target(x) - law.proposal._logdensity(x), like).dtype

    def try_batch(state: _Progress) -> _Progress:
        propose, decide = noise.fold_in(noise.fold_in(key, state.num_batches), jnp.arange(2))
        x = law.proposal._draw_many(propose, batch)
        log_p, log_q = jax.vmap(law.target)(x), jax.vmap(law.proposal._logdensity)(x)
        log_ratio = jnp.where(log_p == -jnp.inf, -jnp.inf, log_p - log_q)
        accept = jnp.log(noise.uniform(decide, (batch,), dtype)) < log_ratio - law.log_bound

        slot = jnp.where(accept, state.num_accepted + jnp.cumsum(accept, dtype=jnp.int32) - 1, n)
        draws = jax.tree.map(lambda old, new: old.at[slot].set(new, mode="drop"), state.draws, x)
        empty_batches = jnp.where(accept.any(), 0, state.empty_batches + 1)
        # The best bound is attained somewhere, and rounding must not make that a violation.
        rounding = 8 * jnp.finfo(dtype).eps * (1 + abs(log_p) + abs(log_q))
        failures = {
            Status.NOT_FINITE: ~jnp.all(log_ratio < jnp.inf) | ~jnp.isfinite(law.log_bound),
            Status.BOUND_VIOLATED: jnp.any(log_ratio - rounding > law.log_bound),
            Status.CAP_REACHED: empty_batches >= law.max_trials / batch,
        }
        progress = _Progress(
            draws,
            state.num_accepted + jnp.sum(accept, dtype=jnp.int32),
            state.num_batches + 1,
            empty_batches,
            jnp.maximum(state.max_log_ratio, log_ratio.max()),
            jnp.select(list(failures.values()), list(map(np.int32, failures)), np.int32(0)),
        )
        return lax.stop_gradient(progress)

    zero, draws = jnp.int32(0), jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), like)
    end = lax.while_loop(
        lambda state: (state.num_accepted < n) & (state.status == Status.OK),
        try_batch,
        _Progress(draws, zero, zero, zero, jnp.array(-jnp.inf, dtype), zero),
    )
    num_trials = end.num_batches.astype(dtype) * batch
    rate = end.num_accepted / num_trials
    stderr = jnp.sqrt(rate * (1 - rate) / num_trials)
    # The densities at one point depend on every parameter, those in closures too.
    point = take(end.draws, 0)
    parameters = law.target(point), law.proposal._logdensity(point)
    draws = forbid_derivative(end.draws, parameters)
    rate = forbid_derivative(rate, (parameters, law.log_bound))
    draws, rate, stderr = spoil(end.status != Status.OK, (draws, rate, stderr))
    return Accepted(
        draws, Estimate(rate, stderr, num_trials, end.status), end.max_log_ratio, end.status
    )


def _report(law: AcceptReject, result: Accepted) -> Accepted:
    if not is_concrete(result.status, result.max_log_ratio, law.log_bound):
        return result
    status, largest = int(result.status), np.asarray(result.max_log_ratio)
    if status == Status.BOUND_VIOLATED:
        raise ValueError(
            f"log_bound is {law.log_bound:.7g}, but log(target/proposal) reached {largest:.7g}, so "
            "the draws would have the wrong law. Raise it, or use a proposal with heavier tails."
        )
    if status == Status.NOT_FINITE:
        raise ValueError(
            "log(target/proposal) was NaN or +inf at a proposed point. "
            "Make target return -inf outside its support, with jnp.where."
        )
    if status == Status.CAP_REACHED:
        raise ValueError(
            f"No proposal was accepted in max_trials = {law.max_trials:,.0f} trials. The largest "
            f"log(target/proposal) was {largest:.7g} and log_bound is {law.log_bound:.7g}. "
            "Lower the bound, move the proposal onto the target, or raise max_trials."
        )
    if np.finfo(largest.dtype).eps * abs(largest) > 0.01:
        warn(
            f"The log density is near {largest:.3g}, so {largest.dtype} rounding changes the "
            "acceptance probabilities by over 1%. Enable x64, or centre the density."
        )
    return result
