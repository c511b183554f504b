"""How often the default run is right, loud or silently wrong, at each number of chains.

    python -m benchmarks.calibration

A run is loud if the status of its estimates is not OK. Otherwise it is wrong if the mean of any of
its target's functions is more than four of its own standard errors from the truth.
"""

import argparse
import collections
import warnings

import jax
import numpy as np

import jaxmc
from benchmarks.exact_targets import EASY, HARD
from benchmarks.tables import print_table

DRAWS = {4: 1000, 32: 125, 256: 20, 2048: 8}  # for each number of chains
OUTCOMES = "right", "loud", "wrong"


def run(problem, num_chains, seed):
    """The outcome of one run, its worst error in standard errors, and the run."""
    options = {"num_chains": num_chains, "num_draws": DRAWS[num_chains], "progress": False}
    result = jaxmc.sample(jax.random.key(seed), problem.target, problem.start, **options)
    estimate = result.estimate(problem.f)
    errors = (np.asarray(estimate.value) - problem.truth) / np.asarray(estimate.stderr)
    worst = errors[np.argmax(abs(errors))]
    loud = estimate.status != jaxmc.Status.OK
    return "loud" if loud else "right" if abs(worst) <= 4 else "wrong", worst, result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, nargs="+", choices=DRAWS, default=list(DRAWS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", help="the names of some targets")
    parser.add_argument("--verbose", action="store_true", help="print each error, with ! if loud")
    args = parser.parse_args()
    warnings.simplefilter("ignore", jaxmc.SamplingWarning)

    counts = collections.defaultdict(collections.Counter)
    for build in (x for x in EASY + HARD if not args.only or x.__name__ in args.only):
        problem = build()
        for num_chains in args.chains:
            outcomes, errors, results = zip(
                *(run(problem, num_chains, seed) for seed in range(args.seeds)), strict=True
            )
            for name in build.__name__, "All easy" if build in EASY else "All hard":
                counts[name, num_chains].update(outcomes)
            if args.verbose:
                marks = [
                    f"{z:+.1f}{'!' * (x == 'loud')}" for x, z in zip(outcomes, errors, strict=True)
                ]
                causes = {cause.name for result in results for cause in result.causes}
                cost = np.median([x.warmup.num_gradients for x in results]) / num_chains
                print(
                    build.__name__, num_chains, *marks, f"warm-up {cost:.0f}", *causes, flush=True
                )
        jax.clear_caches()

    names = sorted(dict.fromkeys(name for name, _ in counts), key=lambda x: x.startswith("All"))
    rows = [
        [name, *(" / ".join(str(counts[name, n][x]) for x in OUTCOMES) for n in args.chains)]
        for name in names
    ]
    print_table([" / ".join(OUTCOMES), *(f"{n:,} × {DRAWS[n]:,}" for n in args.chains)], rows)


if __name__ == "__main__":
    main()
