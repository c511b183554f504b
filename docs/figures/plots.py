"""Draw one figure for each function of jaxmc.plot: python docs/figures/plots.py"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from saving import save

import jaxmc
from jaxmc import plot

EFFECTS = np.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])  # Rubin (1981)
ERRORS = np.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])


def schools(p):
    prior = norm.logpdf(p["mu"], 0, 5) - jnp.log(25 + p["tau"] ** 2)
    each = norm.logpdf(p["theta"], p["mu"], p["tau"]) + norm.logpdf(EFFECTS, p["theta"], ERRORS)
    return prior + each.sum()


warnings.simplefilter("ignore", jaxmc.SamplingWarning)  # the run is meant to have faults to show
target = jaxmc.Target(schools, constraints={"tau": jaxmc.constraints.Positive()})
start = {"mu": 4.0, "tau": 3.0, "theta": np.full(8, 4.0)}
kernel = jaxmc.mcmc.HMC(0.2, 12, metric=np.array([9.0, 1.0, *[9.0] * 8]))
result = jaxmc.sample(jax.random.key(0), target, start, kernel, num_warmup=0)

for draw in plot.trace, plot.rank, plot.autocorrelation, plot.running, plot.density, plot.cdf:
    save(draw(result, ["mu", "tau"])[0].figure, draw.__name__)
save(plot.corner(result, ["mu", "tau", "theta[0]"])[0, 0].figure, "corner")
save(plot.energy(result).figure, "energy")
mu = result.draws["mu"].ravel()
save(plot.weights(norm.logpdf(mu, 0, 1) - norm.logpdf(mu, 0, 5)).figure, "weights")
