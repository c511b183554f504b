"""The timed and scored runs of `benchmarks.accelerator`. Each is a row, and a line of its log."""

import functools
import json
import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from benchmarks import references
from benchmarks.peers import PEERS, Clock, timed_warm
from benchmarks.samplers import timed
from benchmarks.tables import _text

KERNELS = {
    "jaxmc": lambda: None,
    "jaxmc-nuts": jaxmc.mcmc.NUTS,
    "jaxmc-microcanonical": jaxmc.mcmc.Microcanonical,
}
HEADER = ["Posterior", "Chains", "Sampler", "Warm-up", "Error", "ESS/s", "Run, s", "Compilation, s"]
HEADER += ["Note"]
TOLERANCE = 0.25  # of a reference standard deviation
MANY_CHAINS, CUT_OFF, RESTART = 512, "cut off", 75


def score(draws, columns, mean, sd):
    """The worst error of a mean or a spread, and the least ESS of a first or second moment."""
    z = (np.asarray(jax.jit(jax.vmap(jax.vmap(columns)))(draws), np.float64) - mean) / sd
    if not np.isfinite(z).all():
        return np.inf, 0.0
    error = np.max([abs(z.mean((0, 1))), abs(z.std((0, 1)) - 1)])
    if len(z) >= MANY_CHAINS:
        # The spread of so many chains' means gives the ESS, far sooner than autocorrelations do.
        sizes = [len(z) * x.var((0, 1)) / x.mean(1).var(0, ddof=1) for x in (z, z**2)]
    else:
        sizes = [jaxmc.diagnostics.ess(x, "mean") for x in (z, z**2)]
    return float(error), float(np.nan_to_num(np.min(sizes)))


def is_right(run):
    return run["error"] <= TOLERANCE


def speed(run):
    return run["ess"] / run["seconds"] if is_right(run) else 0.0


def time_jaxmc(*args, **options):
    """The result of `sample`, its seconds, those of compilation, and whether it warned."""
    sample = functools.partial(jaxmc.sample, jax.random.key(0), *args, progress=False, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxmc.SamplingWarning)
        first, (result, seconds) = timed(sample)[1], timed_warm(sample)
    warned = any(issubclass(w.category, jaxmc.SamplingWarning) for w in caught)
    return result, seconds, first - seconds, warned


def print_row(cells):
    print("| " + " | ".join(map(_text, cells)) + " |", flush=True)


def read_log(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


class Trials:
    """The runs on one posterior. One that the log holds is not made again."""

    def __init__(self, name, args):
        self._name, self._args = name, args

    @functools.cached_property
    def _problem(self):
        return references.load(self._name, self._args.posteriordb)

    def run(self, sampler, num_chains):
        """A peer gets ever longer warm-ups, until it is right and gains no more."""
        if sampler in KERNELS:
            self._run_once(sampler, num_chains, "own")
            return
        best = 0.0
        for num_warmup in sorted(self._args.warmups):
            run = self._run_once(sampler, num_chains, num_warmup)
            if run["note"] == CUT_OFF or speed(run) < best:
                return
            best = speed(run)

    def _run_once(self, sampler, num_chains, num_warmup):
        args = self._args
        run = {"posterior": self._name, "chains": num_chains, "sampler": sampler}
        run |= {"warmup": num_warmup, "draws": args.draws, "x64": args.x64}
        for earlier in read_log(args.log):
            outgrown = earlier["note"] == CUT_OFF and earlier["seconds"] < args.limit
            if run.items() <= earlier.items() and not outgrown:
                return earlier
        run |= {"error": np.inf, "ess": 0.0, "seconds": np.nan, "compilation": np.nan, "note": ""}
        posterior, mean, sd = self._problem
        starts = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (num_chains, posterior.dim)))
        sample = self._ours if sampler in KERNELS else self._peer
        try:
            draws = sample(run, posterior.logdensity, starts)
            run["error"], run["ess"] = score(draws, posterior.columns, mean, sd)
        except (ValueError, jax.errors.JaxRuntimeError) as error:
            run["note"] = f"{type(error).__name__}: {str(error).splitlines()[0]}"
        notes = ["WRONG." * (not is_right(run)), run["note"]]
        # A model may not work in this precision at all.
        if count := np.sum(~np.isfinite(jax.jit(jax.vmap(posterior.logdensity))(starts))):
            notes.append(f"The density is not finite at {count} starts.")
        run["note"] = " ".join(filter(None, notes))
        self._record(run)
        return run

    def _ours(self, run, logdensity, starts):
        options = {"num_chains": len(starts), "num_draws": run["draws"], "per_chain": True}
        result, run["seconds"], run["compilation"], warned = time_jaxmc(
            logdensity, starts, KERNELS[run["sampler"]](), **options
        )
        run["note"] = "It warned." * warned
        return result.draws

    def _peer(self, run, logdensity, starts):
        def give_up():
            self._record(run | {"seconds": self._args.limit, "note": CUT_OFF})
            os._exit(RESTART)  # the only way out of a compiled loop

        clock, peer = Clock(self._args.limit, give_up), PEERS[run["sampler"]]
        draws = peer(clock, jax.random.key(0), logdensity, starts, run["warmup"], run["draws"])
        run["seconds"], run["compilation"] = clock.seconds, clock.compilation
        return draws

    def _record(self, run):
        with self._args.log.open("a") as log:
            print(json.dumps(run), file=log)
        left = [run[field] for field in ("posterior", "chains", "sampler", "warmup", "error")]
        print_row([*left, speed(run), run["seconds"], run["compilation"], run["note"]])
