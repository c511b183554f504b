"""A fit as users get it: a law of positions, judged by importance sampling."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import is_concrete, is_tracing, noise
from jaxmc.approx.normal import Mixture
from jaxmc.approx.problem import Problem
from jaxmc.approx.weighing import weigh
from jaxmc.core.batch import Batchable
from jaxmc.core.chart import Chart
from jaxmc.core.checks import as_key
from jaxmc.core.errors import warn
from jaxmc.core.estimate import Estimate
from jaxmc.core.frozen import Density
from jaxmc.core.guard import forbid_derivative
from jaxmc.core.pytree import PyTree
from jaxmc.core.status import Status, is_usable, unreliable_if, with_named_status
from jaxmc.core.target import Target
from jaxmc.diagnostics import jumps
from jaxmc.exact.distribution import Distribution
from jaxmc.integrate.averaging.faults import Finding, report, status_of
from jaxmc.mcmc.mechanics.accept import all_finite

Doubts = dict[str, Any]
"""Whether each sentence holds. It may have gaps for k and ess."""

_HEAVY = (
    "The target has much mass where the fit has little, as a funnel, a curved ridge or a heavy "
    "tail has (Pareto k is {k:.2f}, and the draws are worth {ess:.0f}). Neither the fit nor its "
    "log_evidence can be trusted. Non-centre any hierarchy, or use jaxmc.sample, for which the fit "
    "gives a start."
)
_INVALID = (
    "The log density was NaN or +inf at some draws of the fit, which were given no weight. Return "
    "-inf outside the support, or declare constraints."
)
_FAILED = (
    "No normal law could be fitted, since the search ran into infinities. Check that the target is "
    "proper, and declare any bounds with Target(..., constraints=...)."
)
_SEARCHED = (
    "This fit comes from a search that autodiff cannot follow, so only its log_evidence has "
    "derivatives. Use approx.laplace, or wrap the parameters in jax.lax.stop_gradient."
)
_MOVED_EDGE = (
    "A parameter moves an edge of the support, or the fit across one, and the derivative of "
    "log_evidence misses the mass that crosses it, so it is NaN. Declare the edge as a bound, as "
    "in Target(logdensity, constraints=Interval(0, theta))."
)


@with_named_status
class Fit(Batchable, Distribution):
    """See `jaxmc.approx` for its members."""

    chart: Chart
    mixture: Mixture
    log_evidence: Estimate
    pareto_k: Array
    draws: PyTree
    status: Any

    _failure = "The fit failed: see its status."

    @property
    def location(self) -> PyTree:
        if self.batch_shape:
            return jax.vmap(lambda member: member.location)(self)
        return self.chart.to_position(self.mixture.heaviest.mean)

    @property
    def metric(self) -> Any:
        if self.batch_shape:
            return jax.vmap(lambda member: member.metric)(self)
        return self.mixture.heaviest.metric

    def sample(self, key: Array, shape: Any = ()) -> PyTree:
        if self.batch_shape:
            keys = noise.fold_in(as_key(key), jnp.arange(self.batch_shape[0]))
            return jax.vmap(lambda member, key: member.sample(key, shape))(self, keys)
        return super().sample(key, shape)

    def _draw(self, key: Array) -> PyTree:
        self._require_one("This method")
        return self.chart.to_position(self.mixture.draw(key))

    def _logdensity(self, x: PyTree) -> Array:
        self._require_one("log_prob")
        vector = self.chart.to_vector(x)
        _, log_jacobian = self.chart.target._constrain(self.chart.unravel(vector))
        outside = self.chart.target.replace(logdensity=_flat, args=())(x) < 0
        outside |= all_finite(x) & ~all_finite(vector)
        return jnp.where(outside, -jnp.inf, self.mixture.log_prob(vector) - log_jacobian)

    def _as_draws(self) -> PyTree:
        return self.draws

    def __repr__(self) -> str:
        if not (is_concrete(self) and getattr(self.pareto_k, "shape", None) == ()):
            return f"Fit(batch_shape={self.batch_shape})" if self.batch_shape else "Fit(...)"
        evidence = f"{self.log_evidence.value:.3f} ± {self.log_evidence.stderr:.3f}"
        return f"Fit(log_evidence={evidence}, pareto_k={self.pareto_k:.2f}, status={self.status})"


class Judged(NamedTuple):
    """A fit, and the reasons for its status."""

    fit: Fit
    findings: dict[Finding, Array]
    doubts: Doubts
    met_wall: Array


def judge(problem: Problem, mixture: Mixture, started: Array, doubts: Doubts) -> Judged:
    """`started` says that the search could begin, and `doubts` are its own."""
    chart, weighed = problem.chart, weigh(problem, mixture)
    doubts = doubts | {_HEAVY: weighed.is_doubtful, _INVALID: weighed.met_invalid}
    status = jnp.where(all_finite(mixture), status_of(weighed.findings), Status.NOT_FINITE)
    status = unreliable_if(status, jnp.stack(list(doubts.values())).any())
    status = jnp.where(started, status, Status.BAD_START).astype(jnp.int32)

    # The law does not depend on its judgement, so a program that reads only the law skips that.
    mixture = _if_sound(started & all_finite(mixture), mixture)
    value, stderr, ess, k, vectors = _if_sound(
        is_usable(status), (*weighed.summary, weighed.vectors)
    )
    evidence, draws = Estimate(value, stderr, ess, status), jax.vmap(chart.to_position)(vectors)
    fit = Fit(_without_data(chart), mixture, evidence, k, draws, status)
    return Judged(fit, weighed.findings, doubts, weighed.met_wall)


def announce(problem: Problem, judged: Judged, smooth: bool) -> Fit:
    """Raise or warn of what is known, and guard the derivatives. A `smooth` fit has its own."""
    fit, findings, doubts, walled = judged
    if is_concrete(fit.status):
        _report(problem, fit, findings, doubts)
    if not is_tracing():
        return fit
    target = problem.chart.target
    factor = jumps.guard(None, Density.of(target, target), fit.draws, _MOVED_EDGE)
    factor *= jumps.tripwire(_holds, _FAILED, jax.tree.leaves(target), ~is_usable(fit.status))
    if smooth:
        factor *= jumps.tripwire(_holds, _MOVED_EDGE, fit.mixture, walled)
        # Not a refusal, which forward mode would meet even if nothing used the draws.
        mixture, draws = fit.mixture, _with_unknown_derivative(fit.draws)
    else:
        mixture, draws = forbid_derivative((fit.mixture, fit.draws), target, message=_SEARCHED)
    evidence = fit.log_evidence.replace(value=fit.log_evidence.value + (factor - 1))
    return fit.replace(mixture=mixture, log_evidence=evidence, draws=draws)


def _if_sound(is_sound: Array, tree: PyTree) -> PyTree:
    """A product, so that a derivative is NaN too."""
    return jax.tree.map(lambda x: x * jnp.where(is_sound, 1, jnp.nan).astype(x.dtype), tree)


def _holds(_: PyTree, __: Any, flag: Array) -> Array:
    return flag


@jax.custom_jvp
def _with_unknown_derivative(draws: PyTree) -> PyTree:
    return draws


@_with_unknown_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return primals[0], jax.tree.map(lambda tangent: tangent * jnp.nan, tangents[0])


def _report(problem: Problem, fit: Fit, findings: dict[Finding, Array], doubts: Doubts) -> None:
    if fit.status == Status.OK:
        return
    if fit.status == Status.BAD_START:
        problem.frozen().check_start()
    if not is_usable(fit.status):
        raise ValueError(_FAILED)
    report(findings)
    k, ess = lax.stop_gradient((fit.pareto_k, fit.log_evidence.ess))
    if sentences := [text.format(k=k, ess=ess) for text, holds in doubts.items() if holds]:
        warn("\n".join(sentences))


def _without_data(chart: Chart) -> Chart:
    """A model's supports may depend on its data, but those of a plain target do not."""
    if type(chart.target) is not Target:
        return chart
    return chart.replace(target=Target(_flat, constraints=chart.target.constraints))


def _flat(_: PyTree) -> float:
    return 0.0
