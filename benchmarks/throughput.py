"""ESS for each second of 256 chains on one core, beside the peers that get right.

    python -m benchmarks.throughput PATH_OF_A_POSTERIORDB_CLONE --rounds LOG

LOG is that of `benchmarks.rounds`. Every sampler draws for 2,000 rounds, and the score is the least
bulk or tail ESS. jaxmc's time is that of a whole call. A peer is tuned at length for free, and pays
only for the rounds after which the oracle found it right, at the speed of its draws.
"""

import argparse
import functools
import json
import os
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean

import jaxmc
from benchmarks import cross_chain, posteriors
from benchmarks.rounds import PEERS
from benchmarks.samplers import timed
from benchmarks.tables import print_table

NUM_CHAINS, NUM_ROUNDS, MOST_BYTES = 256, 2000, 2**28


def least_ess(posterior, draws):
    columns = np.asarray(jax.jit(jax.vmap(jax.vmap(posterior.columns)))(draws))
    return min(float(np.min(jaxmc.diagnostics.ess(columns, kind))) for kind in ("bulk", "tail"))


def lengths(starts, rounds_per_step):
    """The number of draws, and the steps between them that keep them within memory."""
    num_steps = max(8, round(NUM_ROUNDS / rounds_per_step))
    thin = -(-num_steps * starts.nbytes // MOST_BYTES)
    return num_steps // thin, thin


def ours(posterior, starts):
    sample = functools.partial(jaxmc.sample, jax.random.key(0), posterior.logdensity, starts)
    sample = functools.partial(sample, num_chains=NUM_CHAINS, per_chain=True)
    num_draws, thin = lengths(starts, float(sample(num_draws=1).kernel.num_steps))
    result, seconds = timed(functools.partial(sample, num_draws=num_draws, thin=thin))
    return least_ess(posterior, result.draws) / seconds


def peer(name, posterior, starts, warmup_rounds):
    early, late = jax.random.split(jax.random.key(0))
    step, states, rounds_per_step = cross_chain.tuned(name, early, posterior.logdensity, starts)
    num_draws, thin = lengths(starts, rounds_per_step)
    draw = functools.partial(cross_chain.draw, step=step, num_draws=num_draws, thin=thin)
    compiled = jax.jit(draw).lower(late, states).compile()
    draws, seconds = timed(compiled, late, states)
    seconds *= 1 + warmup_rounds / (num_draws * thin * rounds_per_step)
    return least_ess(posterior, draws) / seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb")
    parser.add_argument("--rounds", type=Path, required=True)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--log", type=Path, help="a file of the runs so far, to resume from")
    args = parser.parse_args()
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")

    rounds, rows = json.loads(args.rounds.read_text()), []
    results = json.loads(args.log.read_text()) if args.log and args.log.exists() else {}
    for name in args.only or rounds:
        right = {p: count for p in PEERS if (count := rounds[name].get(p, {}).get("rounds"))}
        if not right:
            continue
        posterior, speeds = posteriors.load(name, args.posteriordb), results.setdefault(name, {})
        starts = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (NUM_CHAINS, posterior.dim)))
        for sampler in [s for s in ("jaxmc", *right) if s not in speeds]:
            measure = functools.partial(peer, sampler, warmup_rounds=right.get(sampler))
            speeds[sampler] = (ours if sampler == "jaxmc" else measure)(posterior, starts)
            if args.log:
                args.log.write_text(json.dumps(results))
        best = max(right, key=lambda p: np.nan_to_num(speeds[p]))
        rows.append([name, speeds["jaxmc"], best, speeds[best], speeds["jaxmc"] / speeds[best]])
    print_table(["ESS/s", "jaxmc", "Best peer", "Its ESS/s", "Ratio"], rows)
    print(f"The geometric mean of the ratios is {gmean([row[-1] for row in rows]):.2f}.")


if __name__ == "__main__":
    main()
