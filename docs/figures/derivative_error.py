"""Draw derivative_error.png: the standard error of each estimator, against the dimension."""

import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from saving import save

import jaxmc
from jaxmc import diff

DIMENSIONS = [2, 10, 50, 500]
ESTIMATORS = {
    "Transport, NUTS": diff.Transport(check=False),
    "Covariance, NUTS": diff.Covariance(check=False),
    "Pathwise, SmoothSlice": diff.Pathwise(check=False),
    "Coupled, RandomWalk": diff.Coupled(check=False),
}
TARGET = jaxmc.Target(lambda x, scale: -0.5 * jnp.sum((x / scale) ** 2), 1.0)


def first_squared(x):
    return x[0] ** 2


def error(estimator, dim):
    key, start = jax.random.key(0), np.zeros(dim, np.float32)
    slope = diff.derivative(key, first_squared, TARGET, start, estimator=estimator)
    return float(slope.stderr[0])


# The kernels with no gradient, or no trajectory, warn that so few draws have not mixed.
warnings.simplefilter("ignore", jaxmc.SamplingWarning)
figure, axes = plt.subplots(figsize=(8, 3.4), layout="constrained")
for name, estimator in ESTIMATORS.items():
    errors = [error(estimator, dim) for dim in DIMENSIONS]
    print(name, np.round(errors, 3))
    axes.loglog(DIMENSIONS, errors, "o-", label=name)
axes.axhline(np.sqrt(8 / 4000), color="gray", linestyle=":", label="independent, reparameterised")
axes.set_xticks(DIMENSIONS, map(str, DIMENSIONS))
axes.set(xlabel="dimension", ylabel="standard error", title="d E x₁²/ds = 2, from 4 × 1,000 draws")
figure.legend(loc="outside right center", frameon=False, fontsize=9)
save(figure, "derivative_error", dpi=90)
