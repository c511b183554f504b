"""A step size that is drawn anew for each trajectory, and is shorter where the target is steeper.

One step size for all chains can neither enter nor leave a neck. So the number k of times that it is
halved is drawn given the position, and the accept step allows for the chance of the same k at the
end. That is a Gibbs step on k and a Metropolis step given k, so the chain stays exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# Of the logistic law whose draws, rounded up, are k. Where the gradient is of its usual size, one
# step in five is shortened, and one in a hundred to an eighth or less.
_CENTRE, _WIDTH = -0.8, 0.6


class LocalStep(NamedTuple):
    """k, and the whitened gradient at which it was drawn. Unless `enabled`, k is 0."""

    halvings: Array
    force: Array
    enabled: Any

    @staticmethod
    def draw(uniform: Array, force: Array, enabled: Any) -> "LocalStep":
        logistic = _centre(force) + _WIDTH * jax.scipy.special.logit(uniform)
        return LocalStep(enabled * jnp.maximum(jnp.ceil(logistic), 0), force, enabled)

    @property
    def factor(self) -> Array:
        return jnp.exp2(-self.halvings)

    def log_ratio(self, force: Array) -> Array:
        """The log of how much likelier k is at another whitened gradient."""
        return jnp.where(self.enabled, self._log_chance(force) - self._log_chance(self.force), 0)

    def _log_chance(self, force: Array) -> Array:
        """The log of the probability of k, but for a factor that depends on k alone."""
        upper = (self.halvings - _centre(force)) / _WIDTH
        lower = jnp.where(self.halvings > 0, jax.nn.log_sigmoid(1 / _WIDTH - upper), 0)
        return jax.nn.log_sigmoid(upper) + lower


def _centre(force: Array) -> Array:
    """The mean square of a whitened gradient is 1, and grows fourfold where the width halves."""
    return _CENTRE + jnp.log2((1 + jnp.mean(force**2)) / 2) / 2
