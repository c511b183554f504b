"""`jaxmc.sample` against BlackJAX's default, on twelve posteriors as people wrote them.

    python -m benchmarks.hierarchies PATH_OF_A_POSTERIORDB_CLONE

With `--simulated` it runs the models of `benchmarks.families` instead.

Runs are as in `benchmarks.nuts`. The score is the least bulk or tail ESS of any coordinate, by
ArviZ, over the wall time. A run has converged if that ESS is at least 400, R-hat is at most 1.01
and no step diverged. There are no reference draws, so the last column compares the two samplers:
the largest gap between their means, in posterior standard deviations.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks import families, realistic
from benchmarks.nuts import DEFAULT, measure, median
from benchmarks.tables import print_table


def report(results):
    rows, ratios = [], []
    for name, runs in results.items():
        ours, peer = runs["jaxmc"], runs[DEFAULT]
        for run in (*ours, *peer):
            run["least"] = min(run["ess"], run["tail_ess"])
            run["speed"] = run["least"] / run["seconds"]
        converged = [r["least"] >= 400 and r["rhat"] <= 1.01 and not r["divergences"] for r in ours]
        silent = any(not (good or run["warned"]) for good, run in zip(converged, ours, strict=True))
        means = [np.mean([run["mean"] for run in seeds], 0) for seeds in (ours, peer)]
        ratios.append(median(ours, "speed") / median(peer, "speed"))
        rows.append([name, len(means[0]), f"{sum(converged)} of {len(ours)}" + silent * ", silent"])
        rows[-1] += ["yes" if median(ours, "mapped") else "no", round(median(ours, "trajectories"))]
        for seeds in (ours, peer):
            rhat = f"{median(seeds, 'rhat'):.3f}"
            rows[-1] += [round(median(seeds, "least")), rhat, median(seeds, "seconds")]
        rows[-1] += [ratios[-1], f"{np.max(abs(means[0] - means[1]) / ours[0]['sd']):.2f}"]
    header = [
        "Posterior",
        "Dimension",
        "Converged",
        "Map",
        "Trajectories",
        "ESS",
        "R-hat",
        "Seconds",
    ]
    print_table([*header, "BlackJAX: ESS", "R-hat", "Seconds", "Ratio of ESS/s", "Gap, sd"], rows)
    for sampler in ("jaxmc", DEFAULT):
        calls = [runs[sampler][0] for runs in results.values() if len(runs["jaxmc"]) > 1]
        print(
            f"Median first call of {sampler}, long runs aside: {median(calls, 'first_call'):.1f} s"
        )
    print(f"Geometric mean: {gmean(ratios):.1f} × BlackJAX's default")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb")
    parser.add_argument("--simulated", action="store_true")
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--log", type=Path, help="a file of the runs so far, to resume from")
    args = parser.parse_args()
    args.only = args.only or list(families.MODELS if args.simulated else realistic.MODELS)

    results = json.loads(args.log.read_text()) if args.log and args.log.exists() else {}
    for posterior in args.only:
        for sampler in ("jaxmc", DEFAULT):
            if sampler not in results.setdefault(posterior, {}):
                results[posterior][sampler] = measure(args, posterior, sampler)
                if args.log:
                    args.log.write_text(json.dumps(results))
    report({posterior: results[posterior] for posterior in args.only})


if __name__ == "__main__":
    main()
