"""Can a random walk be trusted to cross between two wells?

The density is ∝ exp(−4(x² − 1)²), so half of its mass has x > 0. Short steps are nearly always
accepted, but seldom cross the barrier. The diagnostics tell that run from one with long steps.
"""

import argparse
import warnings

import jax
import matplotlib.pyplot as plt

import jaxmc
from jaxmc import diagnostics, plot


def logdensity(x):
    return -4 * (x**2 - 1) ** 2


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
num_draws = 4000 if parser.parse_args().quick else 10_000

figure, axes = plt.subplots(2, 4, figsize=(14, 6), layout="constrained")
for step_size, row in zip([0.1, 1.5], axes, strict=True):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxmc.SamplingWarning)
        kernel = jaxmc.mcmc.RandomWalk(step_size)
        result = jaxmc.sample(
            jax.random.key(0), logdensity, 0.0, kernel, num_draws=num_draws, num_warmup=0
        )
        time = diagnostics.integrated_time(result)
    right = result.estimate(lambda x: x > 0)

    print(f"Steps of {step_size}, of which {result.info.accepted.mean():.0%} were accepted")
    print(f"  P(x > 0) = {right.value:.3f} ± {right.stderr:.3f} (exactly 0.5)")
    print(f"  autocorrelation time {time.value:.0f} ± {time.stderr:.0f} steps")
    findings = [str(item.message) for item in caught] + [*diagnostics.check_mixing(result).warnings]
    for finding in findings or ["No check found fault."]:
        print(f"  {finding}")

    for draw, ax in zip(
        [plot.trace, plot.rank, plot.autocorrelation, plot.running], row, strict=True
    ):
        draw({f"x, steps of {step_size}": result.draws}, ax=ax)
figure.savefig("judge_a_chain.png", dpi=100)
