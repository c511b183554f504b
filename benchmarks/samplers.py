"""One sampler on one posterior, in a process of its own. It prints a line of JSON for each seed.

A peer runs its four chains under `pmap` on four host devices, with 1,000 warm-up steps.
"""

import argparse
import functools
import json
import time

import jax
import numpy as np

from benchmarks import families, posteriors, realistic

NUM_CHAINS, NUM_DRAWS, NUM_WARMUP = 4, 1000, 1000
LONG_RUN_SECONDS = 20  # one seed is enough for a run that long
LONG_FIRST_CALL_SECONDS = 40  # jaxmc is then scored on that call, compilation included


def timed(function, *args):
    began = time.perf_counter()
    value = jax.block_until_ready(function(*args))
    return value, time.perf_counter() - began


class Jaxmc:
    def __init__(self, logdensity, splits_time=True):
        import jaxmc

        self._splits_time = splits_time
        self._sample = lambda key, start, **options: jaxmc.sample(key, logdensity, start, **options)

    def run(self, seed, starts):
        key, first = jax.random.key(seed), seed == 0
        sample = functools.partial(self._sample, key, starts, per_chain=True)
        result, seconds = timed(sample)
        first_call, sampling = seconds if first else None, None
        steps = int(np.sum(result.info.num_steps))
        if seconds < LONG_FIRST_CALL_SECONDS:
            # Any seed may be the first to keep a change of coordinates, and so to compile.
            result, seconds = timed(sample)
        if self._splits_time:
            self._sample(key, result)
            later, sampling = timed(self._sample, key, result)
            sampling *= steps / int(np.sum(later.info.num_steps))
        return result.draws, {
            "first_call": first_call,
            "seconds": seconds,
            "sampling_seconds": sampling,
            "warmup_gradients": float(result.warmup.num_gradients),
            "sampling_gradients": steps,
            "divergences": int(np.sum(result.counts.divergent)),
            "trajectories": int(result.kernel.num_trajectories),
            "mapped": bool(result.warmup.funnels),
            "near_normal": bool(result.kernel.near_normal),
            "warned": bool(result.warnings),
        }


class Peer:
    """`warm_up` gives (tuned, gradients), and `draw` gives (draws, gradients), for one chain."""

    def run(self, seed, starts):
        (early, late), first = jax.random.split(jax.random.key(seed), (2, NUM_CHAINS)), seed == 0
        compiling = 0.0
        if first:
            self._warm_up, compiling = timed(
                lambda: jax.pmap(self.warm_up).lower(early, starts).compile()
            )
        (tuned, warmup_gradients), warmup = timed(self._warm_up, early, starts)
        if first:
            self._draw, more = timed(lambda: jax.pmap(self.draw).lower(late, tuned).compile())
            compiling += more
        (draws, gradients), sampling = timed(self._draw, late, tuned)
        return draws, {
            "first_call": compiling + warmup + sampling if first else None,
            "seconds": warmup + sampling,
            "sampling_seconds": sampling,
            "warmup_gradients": int(np.sum(warmup_gradients)),
            "sampling_gradients": int(np.sum(gradients)),
        }


class BlackJAX(Peer):
    def __init__(self, logdensity, metric):
        import blackjax
        from blackjax.adaptation.base import get_filter_adapt_info_fn

        self._nuts = functools.partial(blackjax.nuts, logdensity)
        if metric == "low rank":
            self._adaptation = blackjax.window_adaptation_low_rank(blackjax.nuts, logdensity)
        else:
            self._adaptation = blackjax.window_adaptation(
                blackjax.nuts,
                logdensity,
                is_mass_matrix_diagonal=metric == "diagonal",
                adaptation_info_fn=get_filter_adapt_info_fn(info_keys={"num_integration_steps"}),
            )

    def warm_up(self, key, start):
        (state, settings), trace = self._adaptation.run(key, start, NUM_WARMUP)
        return (state, settings), trace.info.num_integration_steps.sum()

    def draw(self, key, tuned):
        state, settings = tuned

        def step(state, key):
            state, info = self._nuts(**settings).step(key, state)
            return state, (state.position, info.num_integration_steps)

        return jax.lax.scan(step, state, jax.random.split(key, NUM_DRAWS))[1]


class NumPyro(Peer):
    def __init__(self, logdensity):
        from numpyro.infer import NUTS

        self._kernel = NUTS(potential_fn=lambda x: -logdensity(x))

    def warm_up(self, key, start):
        state, (_, gradients) = self._steps(self._kernel.init(key, NUM_WARMUP, start), NUM_WARMUP)
        return state, gradients

    def draw(self, key, state):
        return self._steps(state, NUM_DRAWS)[1]

    def _steps(self, state, count):
        def step(state, _):
            state = self._kernel.sample(state, (), {})
            return state, (state.z, state.num_steps)

        return jax.lax.scan(step, state, length=count)


SAMPLERS = {
    "jaxmc": Jaxmc,
    "BlackJAX diagonal": functools.partial(BlackJAX, metric="diagonal"),
    "BlackJAX dense": functools.partial(BlackJAX, metric="dense"),
    "BlackJAX low rank": functools.partial(BlackJAX, metric="low rank"),
    "NumPyro": NumPyro,
}
NUTPIE = {"nutpie diagonal": "diag", "nutpie low rank": "low_rank"}
WALNUTPIE = {"walnutpie": 5, "walnutpie deep": 10}  # the most doublings, of which 5 is its default
NATIVE = NUTPIE | WALNUTPIE


def score(posterior, draws):
    import arviz

    columns = np.asarray(jax.jit(jax.vmap(jax.vmap(posterior.columns)))(np.asarray(draws)))
    dataset = arviz.convert_to_dataset(columns)
    return {
        "ess": float(arviz.ess(dataset).x.values.min()),
        "tail_ess": float(arviz.ess(dataset, method="tail").x.values.min()),
        "rhat": float(arviz.rhat(dataset).x.values.max()),
        "mean": columns.mean((0, 1)).tolist(),
        "sd": columns.std((0, 1)).tolist(),
    }


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("posteriordb")
    parser.add_argument("posterior")
    parser.add_argument("sampler", choices=[*SAMPLERS, *NATIVE])
    parser.add_argument("num_seeds", type=int)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.sampler != "jaxmc":
        jax.config.update("jax_num_cpu_devices", NUM_CHAINS)

    posterior = posteriors.load(args.posterior, args.posteriordb)
    brief = args.sampler == "jaxmc" and args.posterior in realistic.MODELS | families.MODELS
    if args.sampler in NATIVE:
        from benchmarks.native import Nutpie, Walnutpie

        kind = Nutpie if args.sampler in NUTPIE else Walnutpie
        sampler = kind(args.posterior, args.posteriordb, NATIVE[args.sampler])
    else:
        options = {"splits_time": False} if brief else {}
        sampler = SAMPLERS[args.sampler](posterior.logdensity, **options)
    for seed in range(args.num_seeds):
        starts = np.random.default_rng(seed).uniform(-2, 2, (NUM_CHAINS, posterior.dim))
        draws, costs = sampler.run(seed, starts)
        print(json.dumps(costs | score(posterior, draws)), flush=True)
        if costs["seconds"] > LONG_RUN_SECONDS:
            break


if __name__ == "__main__":
    main()
