"""Proposals for importance sampling: defensive mixtures and exponential tilts."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import is_concrete
from jaxmc.core.checks import check_callable, check_fraction
from jaxmc.core.closures import as_pytree_function
from jaxmc.core.devices import at_full_precision, entry_point
from jaxmc.core.pytree import Struct, select
from jaxmc.exact import Distribution, Mixture
from jaxmc.exact.distribution import as_distribution, as_function


class Defensive(Mixture):
    """The mixture (1 − α)·proposal + α·fallback (Hesterberg 1995).

    With the target as the fallback no weight exceeds 1/α, and the second moment is at most
    1/(1 − α) times that under the proposal alone. No derivative passes through α.

    Args:
        proposal: The distribution that is believed to be good.
        fallback: One whose tails are at least as heavy as the target's.
        weight: α, between 0 and 1.

    Examples:
        >>> from numpyro.distributions import Normal
        >>> safe = jaxmc.integrate.Defensive(Normal(0.0, 0.1), Normal(0.0, 1.0), weight=0.2)
        >>> round(float(jnp.exp(Normal().log_prob(3.0) - safe.log_prob(3.0))), 3)
        5.0
    """

    def __init__(self, proposal: Any, fallback: Any, *, weight: Any = 0.1) -> None:
        check_fraction("weight", weight)
        laws = as_distribution("proposal", proposal), as_distribution("fallback", fallback)
        xp = np if is_concrete(weight) else jnp
        super().__init__(lax.stop_gradient(xp.log(xp.array([1 - weight, weight]))), laws)


class Tilt(Struct):
    """The exponential tilt p_θ(x) = p(x)·exp(θ·x − K(θ)) of a law with cumulant function K.

    Args:
        cumulant: K(θ) = log E exp(θ·X). It may be NaN or +inf where the mean does not exist.
        theta: θ, a number or an array like X. `to_mean` and `conjugate` find the usual choices.

    Examples:
        >>> def cumulant(theta):  # of N(−1, 1)
        ...     return theta**2 / 2 - theta
        >>> float(jaxmc.integrate.Tilt(cumulant, 2.0).log_weight(3.0))
        -6.0
    """

    cumulant: Callable[[Array], Array]
    theta: Any

    def __post_init__(self) -> None:
        check_callable("cumulant", self.cumulant)
        self._set(cumulant=as_pytree_function(self.cumulant), theta=_as_floats(self.theta))

    @classmethod
    @entry_point
    def to_mean(cls, cumulant: Callable[[Array], Array], mean: Any) -> Self:
        """The tilt with ∇K(θ) = mean, which makes an event at `mean` typical.

        If no tilt has that mean it is an error, and inside `jit` θ is NaN.
        """
        check_callable("cumulant", cumulant)
        theta = _solve_mean(as_pytree_function(cumulant), _as_floats(mean))
        return cls(cumulant, _solved(theta, f"has the mean {mean}. It must be inside the support"))

    @classmethod
    @entry_point
    def conjugate(cls, cumulant: Callable[[Array], Array]) -> Self:
        """The tilt with K(θ) = 0 and θ ≠ 0, which reverses a walk's drift (Siegmund 1976).

        It suits the chance that the walk ever goes far against its drift. If there is no such θ it
        is an error, and inside `jit` θ is NaN.
        """
        check_callable("cumulant", cumulant)
        theta = _solve_conjugate(as_pytree_function(cumulant))
        return cls(cumulant, _solved(theta, "is conjugate. Steps need a drift, and both signs"))

    @property
    @at_full_precision
    def mean(self) -> Array:
        """The mean ∇K(θ) of the tilted law."""
        return jax.grad(self.cumulant)(self.theta)

    @entry_point
    def log_weight(self, x: Array) -> Array:
        """log p(x)/p_θ(x) = K(θ) − θ·x, for one draw."""
        if jnp.shape(x) != self.theta.shape:
            raise ValueError(
                f"x has shape {jnp.shape(x)} and theta {self.theta.shape}. "
                "For independent draws, sum jax.vmap(tilt.log_weight)(x)."
            )
        return self.cumulant(self.theta) - jnp.sum(self.theta * x)

    @entry_point
    def proposal(self, base: Any, sample: Callable[[Array, Array], Array]) -> Distribution:
        """The tilted law, given the distribution `base` and `sample(key, theta)`."""
        return _Tilted(self, as_distribution("base", base), as_function("sample", sample))


class _Tilted(Distribution):
    tilt: Tilt
    base: Distribution
    draw: Callable[[Array, Array], Array]

    def _draw(self, key: Array) -> Array:
        return self.draw(key, self.tilt.theta)

    def _logdensity(self, x: Array) -> Array:
        return self.base.log_prob(x) - self.tilt.log_weight(x)


def _as_floats(x: Any) -> Array:
    return jnp.asarray(x, jnp.result_type(jnp.asarray(x), 0.0))


def _solved(theta: Array, problem: str) -> Array:
    if is_concrete(theta) and not np.isfinite(np.asarray(theta)).all():
        raise ValueError(f"No tilt of this cumulant function {problem}.")
    return theta


@jax.jit
def _solve_mean(cumulant: Callable[[Array], Array], mean: Array) -> Array:
    """Newton's method on the convex K(θ) − θ·mean, with each step halved until it helps."""

    def excess(theta: Array) -> Array:
        value, slope = jax.value_and_grad(cumulant)(theta.reshape(mean.shape))
        return jnp.where(jnp.isfinite(value), jnp.ravel(slope - mean), jnp.nan)

    def solve(excess: Any, start: Array) -> Array:
        spread = jnp.sqrt(jnp.diagonal(jax.jacfwd(excess)(start)))
        lengths = 0.5 ** jnp.arange(-1, 60, dtype=start.dtype).at[0].set(jnp.inf)

        def size(theta: Array) -> Array:
            return jnp.nan_to_num(jnp.linalg.norm(excess(theta) / spread), nan=jnp.inf)

        def improve(_: Array, theta: Array) -> Array:
            step = jnp.linalg.solve(jax.jacfwd(excess)(theta), excess(theta))
            trials = theta - lengths[:, None] * jnp.nan_to_num(step)
            return trials[jnp.argmin(jax.vmap(size)(trials))]

        theta = lax.fori_loop(0, 50, improve, start)
        allowed = jnp.finfo(start.dtype).eps ** 0.5 * (1 + size(start))
        return jnp.where(size(theta) <= allowed, theta, jnp.nan)

    def solve_linear(tangent: Any, y: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(tangent)(y), y)

    start = jnp.zeros(mean.size, mean.dtype)
    return lax.custom_root(excess, start, solve, solve_linear).reshape(mean.shape)


@jax.jit
def _solve_conjugate(cumulant: Callable[[Array], Array]) -> Array:
    """K is convex with K(0) = 0, so it is negative just up to the root: bracket it, and bisect."""

    def solve(cumulant: Any, zero: Array) -> Array:
        drift, variance = jax.value_and_grad(jax.grad(cumulant))(zero)
        grid = -2 * drift / variance * 2.0 ** jnp.arange(-20, 21, dtype=zero.dtype)
        negative = jax.vmap(cumulant)(grid) < 0
        last = jnp.max(jnp.where(negative, jnp.arange(len(grid)), 0))

        def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            return select(cumulant(middle) < 0, (middle, ends[1]), (ends[0], middle))

        _, root = lax.fori_loop(0, 60, bisect, (grid[last], 2 * grid[last]))
        # The end of K's domain is no root, and nor is the point where it underflows to −inf.
        found = jnp.abs(cumulant(root)) < 1e-3 * jnp.abs(cumulant(root / 2)) + 1e-6
        return jnp.where(negative.any() & found, root, jnp.nan)

    return lax.custom_root(
        cumulant, jnp.zeros(()), solve, lambda line, y: y / line(jnp.ones_like(y))
    )
