"""Choose a proposal from a family by minimising the variance of importance sampling."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmc.core.checks import as_count, as_key, check_callable
from jaxmc.core.closures import as_pytree_function
from jaxmc.core.devices import entry_point
from jaxmc.core.position import as_floats
from jaxmc.core.pytree import PyTree, Struct, select
from jaxmc.core.status import with_named_status
from jaxmc.core.traces import UserCode
from jaxmc.exact.distribution import as_distribution
from jaxmc.integrate.averaging.faults import Finding, report, status_of
from jaxmc.integrate.averaging.tally import Layout
from jaxmc.integrate.averaging.weighted import Weighted, draw_all, plan_draws
from jaxmc.integrate.reweighting import Draw, as_draw


@with_named_status
class ProposalFit(Struct):
    """What `fit_proposal` returns.

    Attributes:
        params: The best parameters found. `family(params)` is the proposal.
        variance: The variance of one weighted draw that the fit predicts, summed over the outputs.
            It is hopeful, being measured on the draws that were fitted.
        reference_variance: The same at the reference parameters.
        status: A `Status`.
    """

    params: PyTree
    variance: Array
    reference_variance: Array
    status: Array


@entry_point
def fit_proposal(
    key: Array,
    f: Callable[[PyTree], PyTree],
    target: Any,
    family: Callable[[PyTree], Any],
    params: PyTree,
    n: int,
    *,
    normalized: bool = False,
    optimizer: Any = None,
    num_steps: int = 50,
) -> ProposalFit:
    """Minimise the second moment E f²·(p/q_θ) = E_r f²·p²/(q_r·q_θ), on fixed draws from q_r.

    The reference r must reach the region that matters. For a very rare event, fit for a milder one
    first and use the result as the next reference. No derivative passes through the fit, as the
    expectation does not depend on the proposal.

    Args:
        key: A random key. Use another for the estimate itself.
        f: As for `importance`.
        target: As for `importance`.
        family: Maps parameters to a distribution. Let them range over all real numbers.
        params: The reference r, where the search also starts.
        n: The number of draws, which are all kept.
        normalized: As for `importance`. If false, f − E f stands in the place of f.
        optimizer: An optax optimiser. The default is L-BFGS.
        num_steps: The number of its steps.

    Returns:
        A `ProposalFit`.

    Examples:
        >>> from numpyro.distributions import Normal
        >>> fit = jaxmc.integrate.fit_proposal(
        ...     jax.random.key(0), lambda x: x > 4, Normal(), Normal, 3.0, 4096, normalized=True)
        >>> round(float(fit.params), 1)
        4.1
    """
    check_callable("family", family)
    n, num_steps = as_count("n", n, minimum=2), as_count("num_steps", num_steps)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be one such as optax.adam(0.05), not {optimizer!r}.")
    params = as_floats(params)
    source, like, block_size = plan_draws(as_key(key), _Kept(as_draw(f, target, family(params))), n)
    settings = n, block_size, bool(normalized), UserCode(optimizer), num_steps
    layout = Layout.of(like[0], "f")
    fit, findings = _fit(source, as_pytree_function(family), params, layout, *settings)
    report(findings)
    return fit


class _Kept(Struct):
    draw: Draw

    def __call__(self, key: Array) -> tuple[PyTree, Array, PyTree, Array]:
        x = self.draw.proposal.sample(key)
        return *self.draw.at(x), x, self.draw.proposal.log_prob(x)


@functools.partial(jax.jit, static_argnums=(4, 5, 6, 7, 8))
def _fit(
    source: Weighted,
    family: Callable[[PyTree], Any],
    params: PyTree,
    layout: Layout,
    n: int,
    block_size: int,
    normalized: bool,
    optimizer: UserCode,
    num_steps: int,
) -> tuple[ProposalFit, dict[Finding, Array]]:
    (values, log_weights, draws, log_reference), params = lax.stop_gradient(
        (draw_all(source, n, block_size), params)
    )
    findings = {
        Finding.BAD_WEIGHTS: ~jnp.all(log_weights < jnp.inf),
        Finding.ZERO_WEIGHTS: jnp.all(log_weights == -jnp.inf),
    }
    rows = jnp.where((log_weights != -jnp.inf)[:, None], layout.rows(values), 0)
    if not normalized:
        log_weights = jax.nn.log_softmax(log_weights) + jnp.log(n)
    mean = jnp.mean(jnp.where(rows == 0, 0, jnp.exp(log_weights)[:, None] * rows), axis=0)
    if not normalized:
        rows, mean = rows - mean, jnp.zeros_like(mean)
    log_terms = 2 * log_weights + logsumexp(2 * jnp.log(jnp.abs(rows)), axis=1)
    matters = log_terms != -jnp.inf

    def log_second_moment(params: PyTree) -> Array:
        log_q = as_distribution("family(params)", family(params)).log_prob(draws)
        return logsumexp(log_terms + jnp.where(matters, log_reference - log_q, 0)) - jnp.log(n)

    start = log_second_moment(params)
    least, best = lax.stop_gradient(
        _minimise(log_second_moment, params, optimizer.value, num_steps)
    )
    findings[Finding.NOT_FINITE] = jnp.isnan(start)
    findings[Finding.FEW_TERMS] = ~(
        2 * logsumexp(log_terms / 2) - logsumexp(log_terms) > jnp.log(10)
    )
    variances = jnp.maximum(jnp.exp(jnp.stack([least, start])) - jnp.sum(mean**2), 0)
    fitted, reference = lax.stop_gradient(variances)
    return ProposalFit(best, fitted, reference, status_of(findings)), findings


def _minimise(
    loss: Callable[[PyTree], Array], params: PyTree, optimizer: Any, num_steps: int
) -> tuple[Array, PyTree]:
    """The least loss met, and its parameters, so that a step into NaN does no harm."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs())

    def step(_: Array, state: Any) -> Any:
        params, memory, best = state
        value, grad = jax.value_and_grad(loss)(params)
        best = select(value < best[0], (value, params), best)
        updates, memory = optimizer.update(
            grad, memory, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), memory, best

    start = params, optimizer.init(params), (loss(params), params)
    return lax.fori_loop(0, num_steps + 1, step, start)[2]
