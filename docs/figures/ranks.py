"""Draw ranks.png: python docs/figures/ranks.py"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from saving import save
from scipy import stats

import jaxmc

KEYS = jax.random.split(jax.random.key(0), (3, 200))
TRUTHS = jax.vmap(jax.random.normal)(KEYS[0])
COUNTS = jax.vmap(lambda key, x: jax.random.poisson(key, jnp.exp(x), (10,)))(KEYS[1], TRUTHS)


def logdensity(x, counts, copies, exposure):
    return -0.5 * x**2 + copies * jnp.sum(counts * x - exposure * jnp.exp(x))


@jax.jit
def ranks(*settings):
    def rank(key, counts, truth):
        draws = jaxmc.sample(key, jaxmc.Target(logdensity, counts, *settings), 0.0).draws
        return jnp.sum(draws[:, ::40].ravel()[:99] < truth)

    return jax.vmap(rank)(KEYS[2], COUNTS, TRUTHS)


figure, axes = plt.subplots(1, 3, figsize=(9, 2.8), sharey=True, layout="constrained")
titles = ["The right model", "Data counted four times", "Exposure 20% high"]
for ax, title, settings in zip(axes, titles, [(1, 1.0), (4, 1.0), (1, 1.2)], strict=True):
    ax.axhspan(*stats.binom.interval(0.99, 200, 1 / 10), color="grey", alpha=0.3)
    ax.hist(ranks(*settings), bins=10, range=(0, 100), edgecolor="white")
    ax.set(title=title, xlabel="rank of the truth")
axes[0].set(ylabel="data sets")
save(figure, "ranks", dpi=90)
