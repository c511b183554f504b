"""The rounds that 4,096 chains take from a cold start to a small bias, beside BlackJAX's.

    python -m benchmarks.rounds PATH_OF_A_POSTERIORDB_CLONE

A round is one evaluation of the target for all chains together, whether or not `vmap` masks it. It
is what decides the time on an accelerator. The chains are right once b², the largest squared bias
of a second moment over its variance, is below 0.01 at their latest positions. A peer is looked at
after every iteration. jaxmc is looked at after every other gradient until its kernel takes over,
and then after every window of its warm-up and every draw.
"""

import argparse
import concurrent.futures
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import cross_chain, posteriors
from benchmarks.tables import print_table

NUM_CHAINS, LARGEST_BIAS, MOST_ROUNDS, NUM_DRAWS = 4096, 0.01, 2000, 10
PEERS = {
    "ChEES": (cross_chain.chees, 200),
    "MEADS": (cross_chain.meads, 2000),
    "LAPS": (cross_chain.laps, 4000),
}
POSTERIORS = "eight schools", "arK", "garch", "kidiq", "mixture", "sblrc"


class Counted:
    """A log density that counts its rounds. Its function `stop` may end the process."""

    def __init__(self, logdensity, stop=lambda rounds: None):
        self.rounds = 0

        def count(x):
            self.rounds += 1
            stop(self.rounds)
            return np.zeros_like(x)

        def counted(x):
            first = jax.lax.stop_gradient(x[0])
            # The zero is added to x, so that a gradient counts even if its value is not wanted.
            return logdensity(x + jax.pure_callback(count, first, first, vmap_method="expand_dims"))

        self.logdensity = counted


def squared_bias(columns, reference):
    """b², from the chains' columns and the reference draws, each with a row for each draw."""
    bias = np.mean(np.square(columns), 0) - np.mean(reference**2, 0)
    return float(np.max(bias**2 / np.var(reference**2, 0)))


def run_ours(posterior, reference, starts):
    import jaxmc
    from jaxmc.adapt.burn_in import STEPS_PER_ROW
    from jaxmc.adapt.schedule import INITIAL
    from jaxmc.run.driver import Run

    def look(rounds, positions):
        seen.append((int(rounds), squared_bias(jax.vmap(posterior.columns)(positions), reference)))

    def pool(run, state, original=Run.pool):
        (block,) = state.blocks
        if state.shared.window.phase == INITIAL:  # whose rows are evenly spaced in gradients
            rows = block.past.history.points.vector.swapaxes(0, 1)
            for back, positions in reversed(list(enumerate(rows[::-1]))):
                look(density.rounds - back * STEPS_PER_ROW, positions)
        look(density.rounds, block.chains.state.position)
        return original(run, state)

    seen, density = [], Counted(posterior.logdensity)
    options = {"num_chains": len(starts), "num_draws": NUM_DRAWS, "vectorize": True}
    with (
        mock.patch("jaxmc.run.placement.num_cores", lambda: 1),  # one batch, as on a GPU
        mock.patch.object(Run, "pool", pool),
    ):
        result = jaxmc.sample(
            jax.random.key(0), density.logdensity, starts, per_chain=True, **options
        )
    costs = np.asarray(result.info.num_steps[0])
    warmup = density.rounds - int(costs.sum())
    for draw, spent in enumerate(np.cumsum(costs)):
        look(warmup + spent, result.draws[:, draw])
    rounds = next((count for count, bias in seen if bias < LARGEST_BIAS), None)
    return {"rounds": rounds, "warm-up": warmup, "bias": seen[-1][1], "causes": result.causes.name}


def run_peer(name, posterior, reference, starts):
    def finish(rounds):
        print(json.dumps({"rounds": rounds}), flush=True)
        os._exit(0)  # the only way out of a compiled loop

    def judge(columns):
        if squared_bias(columns, reference) < LARGEST_BIAS:
            finish(density.rounds)
        return np.zeros(columns.shape[:-1])

    def watch(positions):
        columns = jnp.vectorize(posterior.columns, signature="(d)->(k)")(positions)
        return jax.pure_callback(judge, columns[..., 0], columns, vmap_method="broadcast_all")

    (sampler, num_steps), key = PEERS[name], jax.random.key(0)
    density = Counted(posterior.logdensity, lambda rounds: rounds > MOST_ROUNDS and finish(None))
    tuned = jax.block_until_ready(sampler(key, density.logdensity, starts, num_steps, watch))
    if name == "ChEES":
        kernel, states, _ = tuned
        step = jax.jit(jax.vmap(kernel.step))
        for own in jax.random.split(key, (MOST_ROUNDS, len(starts))):
            states, _ = step(own, states)
            jax.block_until_ready(watch(states.position))
    finish(None)


def run_one(args):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    (name,), sampler = args.only, args.sampler
    posterior = posteriors.load(name, args.posteriordb)
    reference = posteriors.reference_draws(name, args.posteriordb)
    starts = np.random.default_rng(0).uniform(-2, 2, (args.chains, posterior.dim))
    if sampler in PEERS:
        run_peer(sampler, posterior, reference, jnp.asarray(starts))
    print(json.dumps(run_ours(posterior, reference, starts)))


def report(results):
    def cell(run):
        return "no result" if run.get("crashed") else run["rounds"] or f"over {MOST_ROUNDS:,}"

    rows = []
    for name, runs in results.items():
        ours = runs["jaxmc"]
        own = ours["warm-up"], f"{ours['bias']:.4f}", ours["causes"] or ""
        rows.append([name, *(cell(runs[sampler]) for sampler in ("jaxmc", *PEERS)), *own])
    print_table(["Rounds", "jaxmc", *PEERS, "jaxmc's warm-up", "Its last b²", "Its warnings"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb")
    parser.add_argument("--chains", type=int, default=NUM_CHAINS)
    parser.add_argument("--only", nargs="+", default=POSTERIORS)
    parser.add_argument("--log", type=Path, help="a file of the runs so far, to resume from")
    parser.add_argument("--sampler", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.sampler:
        return run_one(args)

    def measure(job):
        command = [sys.executable, "-m", "benchmarks.rounds", args.posteriordb, "--only", job[0]]
        command += ["--chains", str(args.chains), "--sampler", job[1]]
        run = subprocess.run(command, stdout=subprocess.PIPE, check=job[1] == "jaxmc")
        return json.loads(run.stdout) if run.stdout else {"rounds": None, "crashed": True}

    results = json.loads(args.log.read_text()) if args.log and args.log.exists() else {}
    jobs = [
        (n, s) for n in args.only for s in ("jaxmc", *PEERS) if s not in results.setdefault(n, {})
    ]
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:  # counts need no quiet
        for (name, sampler), run in zip(jobs, pool.map(measure, jobs), strict=True):
            results[name][sampler] = run
            if args.log:
                args.log.write_text(json.dumps(results))
    report({name: results[name] for name in args.only})


if __name__ == "__main__":
    main()
