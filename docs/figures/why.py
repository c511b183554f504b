"""Draw why.png, beside BlackJAX with its defaults: python docs/figures/why.py"""

import blackjax
import jax
import matplotlib.pyplot as plt
import numpy as np
from saving import save

import jaxmc

KEY, FUNNEL = jax.random.key(0), jaxmc.models.Funnel(10)
KEYS, SCALES = jax.random.split(KEY, 4), np.linspace(0.75, 2, 6)


def run(key, algorithm, state):
    def step(state, key):
        state, _ = algorithm.step(key, state)
        return state, state.position

    return jax.lax.scan(step, state, jax.random.split(key, 1000))[1]


def their_funnel(key):
    first, second = jax.random.split(key)
    warmup = blackjax.window_adaptation(blackjax.nuts, FUNNEL.target)
    (state, settings), _ = warmup.run(first, FUNNEL.position, 1000)
    return run(second, blackjax.nuts(FUNNEL.target, **settings), state)


def normal(x, scale):
    return -0.5 * (x / scale) ** 2


def their_variance(scale):
    mala = blackjax.mala(lambda x: normal(x, scale), 1.0)
    return (jax.vmap(lambda key: run(key, mala, mala.init(0.0)))(KEYS) ** 2).mean()


def our_variance(scale):
    target, mala = jaxmc.Target(normal, scale), jaxmc.mcmc.MALA(1.0)
    return jaxmc.expectation(KEY, lambda x: x**2, target, 0.0, mala, num_warmup=0)


figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
funnels = {
    "BlackJAX's NUTS": (jax.vmap(their_funnel)(KEYS), "C1"),
    "jaxmc.sample": (jaxmc.sample(KEY, FUNNEL.target, FUNNEL.position).draws, "C0"),
}
for ax, (name, (draws, color)) in zip(axes, funnels.items(), strict=False):
    ax.plot(draws[..., 1].T, draws[..., 0].T, ".", color=color, markersize=1.5)
    ax.axhline(-3, color="gray", linewidth=0.8)
    ax.text(-19, -4.6, f"{np.mean(draws[..., 0] < -3):.0%} below", color="dimgray")
    ax.text(19, -4.6, "should be 16%", color="dimgray", ha="right")
    ax.set(title=f"A funnel, by {name}", xlabel="effect", xlim=(-20, 20), ylim=(-11, 11))
axes[0].set(ylabel="log variance")

axes[2].plot(SCALES, 2 * SCALES, color="gray", label="exact")
slopes = {"BlackJAX": jax.jit(jax.grad(their_variance)), "jaxmc": jax.grad(our_variance)}
for (name, slope), color in zip(slopes.items(), ["C1", "C0"], strict=True):
    axes[2].plot(SCALES, list(map(slope, SCALES)), "o", color=color, label=name)
axes[2].set(title="jax.grad of an MCMC average", xlabel="s, in N(0, s²)", ylabel="d E x² / ds")
axes[2].legend(frameon=False)
save(figure, "why", dpi=90)
