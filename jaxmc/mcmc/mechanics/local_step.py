"""A step size that is drawn anew for each trajectory, and is shorter where the target is steeper.

One step size for all chains can neither enter nor leave a neck. So the number k of times that it is
halved is drawn given the position, and the accept step allows for the chance of the same k at the
end. That is a Gibbs step on k and a Metropolis step given k, so the chain stays exact.
"""

import jax
import jax.numpy as jnp
from jax import Array

# Of the logistic law whose draws, rounded up, are k. Where the gradient is of its usual size, one
# step in five is shortened, and one in a hundred to an eighth or less.
_CENTRE, _WIDTH = -0.8, 0.6


def draw_halvings(uniform: Array, force: Array) -> Array:
    """k, given the whitened gradient."""
    return jnp.maximum(jnp.ceil(_centre(force) + _WIDTH * jax.scipy.special.logit(uniform)), 0)


def log_chance(halvings: Array, force: Array) -> Array:
    """The log of the probability of k, but for a factor that depends on k alone."""
    upper = (halvings - _centre(force)) / _WIDTH
    lower = jnp.where(halvings > 0, jax.nn.log_sigmoid(1 / _WIDTH - upper), 0)
    return jax.nn.log_sigmoid(upper) + lower


def _centre(force: Array) -> Array:
    """The mean square of a whitened gradient is 1, and grows fourfold where the width halves."""
    return _CENTRE + jnp.log2((1 + jnp.mean(force**2)) / 2) / 2
