"""Draw funnel.png: python docs/figures/funnel.py"""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
from saving import save

import jaxmc

model = jaxmc.models.Funnel(50)
with warnings.catch_warnings(action="ignore", category=jaxmc.SamplingWarning):
    before, after = (
        jaxmc.sample(jax.random.key(0), model.target, model.position, reparameterize=flag)
        for flag in (False, True)
    )
latent = np.asarray(jax.vmap(jax.vmap(after.kernel.bijection.inverse))(after.draws))

figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), sharey=True, layout="constrained")
panels = {
    f"Without: ESS {before.summary().ess_bulk[0]:,.0f}": before.draws,
    f"With: ESS {after.summary().ess_bulk[0]:,.0f}": after.draws,
    "What NUTS then sees": latent / latent[..., 1].std() ** (np.arange(50) > 0),
}
for ax, (title, draws) in zip(axes, panels.items(), strict=True):
    ax.plot(draws[..., 1].T, draws[..., 0].T, ".", color="C0", markersize=1.5)
    ax.set(title=title, xlabel="x[1]", xlim=(-20, 20), ylim=(-11, 11))
axes[0].set(ylabel="x[0], the log variance")
axes[2].set(xlabel="z[1]", xlim=(-5, 5))
save(figure, "funnel", dpi=90)
