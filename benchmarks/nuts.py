"""Effective samples per second of `jaxmc.sample`, against BlackJAX, NumPyro, nutpie and walnutpie.

    python -m benchmarks.nuts PATH_OF_A_POSTERIORDB_CLONE

A run is 4 chains of 1,000 draws in float64, from starts uniform on [−2, 2], warm-up included and
compilation apart. Its score is the smallest bulk ESS, by ArviZ, over the wall time. It scores
nothing unless every mean is within 0.2 reference standard deviations.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks import first_answer, posteriors
from benchmarks.samplers import NATIVE, NUTPIE, SAMPLERS
from benchmarks.tables import print_table

BLACKJAX = [name for name in SAMPLERS if name.startswith("BlackJAX")]
DEFAULT = "BlackJAX diagonal"


def measure(args, posterior, sampler):
    command = [sys.executable, "-m", "benchmarks.samplers", args.posteriordb, posterior, sampler]
    limit = None if sampler in ("jaxmc", DEFAULT) else args.limit
    try:
        output = subprocess.run(
            [*command, str(args.seeds)], stdout=subprocess.PIPE, timeout=limit, check=True
        ).stdout
    except subprocess.TimeoutExpired as stopped:
        output = stopped.stdout or b""
    return [json.loads(line) for line in output.splitlines()]


def judge(posterior, runs, posteriordb):
    """Give each run its error in reference standard deviations, and its score."""
    if posterior in posteriors.POSTERIORDB:
        mean, sd = posteriors.reference_moments(posterior, posteriordb)
    else:  # simulated data have no reference draws, so the peers' converged runs stand in
        peers = [r for name in runs if name != "jaxmc" for r in runs[name] if r["rhat"] < 1.05]
        weights = [r["ess"] for r in peers]
        mean, sd = (np.average([r[name] for r in peers], 0, weights) for name in ("mean", "sd"))
    for run in (run for seeds in runs.values() for run in seeds):
        run["error"] = np.max(np.abs(run["mean"] - mean) / sd)
        ess = run["ess"] if run["error"] <= 0.2 else 0.0
        run["speed"] = ess / run["seconds"]
        run["least_speed"] = min(ess, run["tail_ess"]) / run["seconds"]
        if "sampling_seconds" not in run:
            continue
        run["yield"] = 1000 * ess / (run["warmup_gradients"] + run["sampling_gradients"])
        run["pace"] = 1e6 * run["sampling_seconds"] / run["sampling_gradients"]


def median(seeds, name):
    return float(np.median([run[name] for run in seeds])) if seeds else 0.0


def report(results):
    def best(runs):
        return runs[max(BLACKJAX, key=lambda name: median(runs[name], "speed"))]

    def ratio(runs, peer):
        return median(runs["jaxmc"], "speed") / max(median(peer, "speed"), 1e-300)

    def speed(seeds):
        if seeds is None:
            return ""
        return (median(seeds, "speed") or "wrong") if seeds else "timed out"

    print_table(
        ["ESS/s", *SAMPLERS, *NATIVE, "× best BlackJAX"],
        [
            [name, *(speed(runs.get(s)) for s in (*SAMPLERS, *NATIVE)), ratio(runs, best(runs))]
            for name, runs in results.items()
        ],
    )
    if real := [runs for name, runs in results.items() if name in posteriors.POSTERIORDB]:
        over_best = gmean([ratio(runs, best(runs)) for runs in real])
        print(f"Geometric mean on posteriordb: {over_best:.1f} × BlackJAX's best")
        least = [
            median(runs["jaxmc"], "least_speed")
            / max(median(runs[name], "least_speed") for name in BLACKJAX)
            for runs in real
        ]
        print(f"{gmean(least):.1f} × BlackJAX's best by the lesser of the bulk and tail ESS")
        for peer in (DEFAULT, "NumPyro", *NATIVE):
            ratios = [ratio(runs, runs[peer]) for runs in real if median(runs[peer], "speed")]
            print(f"{gmean(ratios):.1f} × {peer}, on the {len(ratios)} where it scored")
        print()

    labels = {
        "yield": "ESS per 1,000 gradients",
        "pace": "µs per gradient",
    }
    header = [cell for label in labels.values() for cell in (label, "best BlackJAX")]
    print_table(
        ["jaxmc", *header],
        [
            [
                name,
                *(
                    median(seeds, figure)
                    for figure in labels
                    for seeds in (runs["jaxmc"], best(runs))
                ),
            ]
            for name, runs in results.items()
        ],
    )

    def details(ours):
        return [
            *(int(median(ours, f"{phase}_gradients")) for phase in ("warmup", "sampling")),
            "yes" if median(ours, "near_normal") else "no",
            f"{max(run['rhat'] for run in ours):.3f}",
            f"{max(run['error'] for run in ours):.2f}",
        ]

    header = ["Warm-up gradients", "Sampling gradients", "Near normal", "Worst R-hat"]
    rows = [[name, *details(runs["jaxmc"])] for name, runs in results.items()]
    print_table(["jaxmc", *header, "Worst error, sd"], rows)
    report_waits({name: runs for name, runs in results.items() if name in posteriors.POSTERIORDB})


def report_waits(results):
    def waits(runs):
        def quickest(names):
            return min((runs[s][0]["first_call"] for s in names if runs[s]), default=np.nan)

        ours = [runs["jaxmc"][0][name] for name in ("first_answer", "edited", "cached")]
        return [*ours, *map(quickest, ([DEFAULT], BLACKJAX, NUTPIE))]

    if rows := [[name, *waits(runs)] for name, runs in results.items()]:
        header = ["Seconds", "jaxmc", "edited", "cached", "BlackJAX default", "quickest BlackJAX"]
        means = ["Geometric mean", *gmean([row[1:] for row in rows], 0)]
        print_table([*header, "quickest nutpie"], [*rows, means])
        phases = [runs["jaxmc"][0]["phases"] for runs in results.values()]
        print(", ".join(f"{name} {median(phases, name):.2f} s" for name in phases[0]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb")
    parser.add_argument(
        "--only", nargs="+", default=[*posteriors.POSTERIORDB, *posteriors.SIMULATED]
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--limit", type=float, default=300, help="seconds, for all but the defaults"
    )
    parser.add_argument("--log", type=Path, help="a file of the runs so far, to resume from")
    args = parser.parse_args()

    results = json.loads(args.log.read_text()) if args.log and args.log.exists() else {}
    for posterior in args.only:
        small = posterior in posteriors.POSTERIORDB
        for sampler in (*SAMPLERS, *(NATIVE if small else ())):
            if sampler not in results.setdefault(posterior, {}):
                runs = results[posterior][sampler] = measure(args, posterior, sampler)
                if small and sampler == "jaxmc":
                    runs[0] |= first_answer.measure(args.posteriordb, posterior)
                if args.log:
                    args.log.write_text(json.dumps(results))
    for posterior in args.only:
        judge(posterior, results[posterior], args.posteriordb)
    report({posterior: results[posterior] for posterior in args.only})


if __name__ == "__main__":
    main()
