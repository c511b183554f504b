"""Time jaxmc on the default device, beside its peers, and check every answer.

    python -m benchmarks.accelerator [PATH_OF_A_POSTERIORDB_CLONE] [--part peers|gradient|kernels]

peers     ESS for each second of 4,096 chains, over that of the best peer that is right
gradient  the time for each gradient of 4 chains on much data, over that of a bare gradient
kernels   ESS for each second of NUTS and of Microcanonical, from 4 to 128 chains

Without a path it runs the posteriors that need no data. Times include warm-up and leave out
compilation. All samplers get the same starts, number of draws and precision of matrix products.
The error is the worst over the coordinates, in standard deviations for a mean and as a share for a
spread. A run with an error above 0.25 scores nothing, and the command fails if it is jaxmc's.

GP Poisson adds 1e-10 to a covariance's diagonal, which float32 loses. It needs --x64.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean

import jaxmc
from benchmarks import posteriors, references, trials
from benchmarks.peers import PEERS, timed_warm
from benchmarks.tables import print_table
from benchmarks.trials import CUT_OFF, KERNELS, TOLERANCE, speed

DEFAULTS = {
    "peers": {"chains": [4096], "draws": 200, "samplers": ["jaxmc", *PEERS]},
    "gradient": {"chains": [4], "draws": 1000, "samplers": ["jaxmc"]},
    "kernels": {
        "chains": [4, 16, 64, 127, 128],
        "draws": 1000,
        "samplers": ["jaxmc-nuts", "jaxmc-microcanonical"],
    },
}


def bare_gradient_seconds(positions, data, count=200):
    gradient = jax.vmap(jax.value_and_grad(posteriors.logistic_density), (0, None, None))

    @jax.jit
    def loop(positions, data):
        def step(positions, _):
            # Each turn needs the last and keeps its value, so the compiler can drop nothing.
            values, slopes = gradient(positions, *data)
            return positions + slopes / len(data[0]), values

        return jax.lax.scan(step, positions, length=count)

    jax.block_until_ready(loop(positions, data))
    return timed_warm(loop, positions, data)[1] / count


def time_gradients(args, num_features=50):
    """Returns jaxmc's errors. With so many rows the Laplace approximation is the reference."""
    data = posteriors.logistic_data(args.rows, num_features)
    mean, covariance = references.logistic_laplace(*data)
    data = tuple(map(jnp.asarray, data))
    target, rows = jaxmc.Target(posteriors.logistic_density, *data), []
    for count in args.chains:
        starts = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (count, num_features)))
        bare, options = bare_gradient_seconds(starts, data), {"num_draws": args.draws}
        whole = trials.time_jaxmc(target, starts, num_chains=count, per_chain=True, **options)
        later = trials.time_jaxmc(target, whole[0], num_chains=count, **options)
        for label, (result, seconds, compilation, _), warmup in [
            ("with warm-up", whole, float(whole[0].warmup.num_gradients)),
            ("after warm-up", later, 0),
        ]:
            # Gradients that `vmap` masks are not counted, so they show as lost time.
            gradients = (warmup + int(np.sum(result.info.num_steps))) / count
            error, _ = trials.score(result.draws, lambda v: v, mean, np.sqrt(np.diag(covariance)))
            each = seconds / gradients
            figures = gradients, compilation, 1e6 * each, 1e6 * bare, each / bare
            rows.append([label, count, error, *figures])
    header = ["Run", "Chains", "Error", "Gradients of a chain", "Compilation, s", "µs for each"]
    print_table([*header, "Bare, µs", "Ratio"], rows)
    return [row[2] for row in rows]


def print_mean(label, ratios):
    if ratios:
        print(f"{label}: {gmean(ratios):.3g} in the geometric mean of {len(ratios)}.")
    if 0 in ratios:
        print_mean("  Without those where jaxmc is wrong", [ratio for ratio in ratios if ratio])


def report_peers(groups):
    rows, ratios, floors = [], [], []
    for name, runs in groups.items():
        own = next((run for run in runs if run["sampler"] == "jaxmc"), None)
        peers = [run for run in runs if run["sampler"] in PEERS]
        if not own or not peers:
            continue
        best = max(peers, key=speed)
        # A peer that was cut off is credited with independent draws at that moment.
        unknown = [r["chains"] * r["draws"] / r["seconds"] for r in peers if r["note"] == CUT_OFF]
        ratio, floor = (
            speed(own) / rival if rival else np.nan
            for rival in (speed(best), max([speed(best), *unknown]))
        )
        rival = [best["sampler"], speed(best), ratio] if speed(best) else ["none is right", "", ""]
        rows.append([name, speed(own), *rival, "" if np.isnan(floor) else floor])
        ratios += [ratio] * (not np.isnan(ratio))
        floors += [floor] * (not np.isnan(floor))
    print_table(["ESS/s", "jaxmc", "Best peer", "Its ESS/s", "Ratio", "Least ratio"], rows)
    print_mean("Where a peer is right", ratios)
    print_mean("At the least, had the runs that were cut off been perfect", floors)


def report_kernels(groups):
    rows, names = [], DEFAULTS["kernels"]["samplers"]
    for name, runs in groups.items():
        speeds = {run["sampler"]: speed(run) for run in runs}
        if all(kernel in speeds for kernel in names):
            nuts, other = (speeds[kernel] for kernel in names)
            rows.append([name, nuts, other, other / nuts if nuts and other else "one is wrong"])
    print_table(["ESS/s", "NUTS", "Microcanonical", "Ratio"], rows)
    print_mean("Where both are right", [row[-1] for row in rows if row[1] and row[2]])


def report(args):
    """Returns jaxmc's errors. A run that was made again counts in its last form."""
    latest = {
        (run["posterior"], run["chains"], run["sampler"], run["warmup"]): run
        for run in trials.read_log(args.log)
        if (run["draws"], run["x64"]) == (args.draws, args.x64) and run["sampler"] in args.samplers
    }
    runs = [
        r for r in latest.values() if r["posterior"] in args.only and r["chains"] in args.chains
    ]
    for count in args.chains:
        print(f"\n{count:,} chains\n")
        groups = {
            name: [run for run in runs if (run["posterior"], run["chains"]) == (name, count)]
            for name in args.only
        }
        (report_peers if args.part == "peers" else report_kernels)(groups)
    return [run["error"] for run in runs if run["sampler"] in KERNELS]


def supervise(args):
    """The runs are made in another process, which ends itself to stop a peer that is too slow."""
    with tempfile.TemporaryDirectory() as folder:
        args.log = args.log or Path(folder, "log")
        command = [sys.executable, "-m", "benchmarks.accelerator", *sys.argv[1:], "--log", args.log]
        role = "first"
        while not args.report:
            status = subprocess.run([*command, "--worker", role], check=False).returncode
            if status == 0:
                break
            if status != trials.RESTART:
                sys.exit(f"The runs ended with the status {status}.")
            role = "later"
        return report(args)


def work(args):
    if args.worker == "first":
        print_device()
        trials.print_row(trials.HEADER)
        trials.print_row(["---"] * len(trials.HEADER))
    for name in args.only:
        runs = trials.Trials(name, args)
        for count in args.chains:
            for sampler in args.samplers:
                runs.run(sampler, count)


def print_device():
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {jnp.result_type(float)}\n")


def parse():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("posteriordb", nargs="?")
    add("--part", choices=DEFAULTS, default="peers")
    add("--only", nargs="+", choices=references.NEED_DATA + references.NEED_NO_DATA)
    add("--samplers", nargs="+", choices=[*KERNELS, *PEERS])
    add("--chains", type=int, nargs="+")
    add("--draws", type=int, help="of each chain")
    add("--warmups", type=int, nargs="+", default=[100, 300, 1000], help="that a peer may try")
    add("--limit", type=float, default=30.0, help="the seconds after which a peer is cut off")
    add("--rows", type=int, default=500_000, help="of the regression that times gradients")
    add("--x64", action="store_true")
    add("--log", type=Path, help="a file of the runs so far on this device, to resume from")
    add("--report", action="store_true", help="make no run, and report those in the log")
    add("--worker", help=argparse.SUPPRESS)
    args = parser.parse_args()
    with_data = [*references.NEED_DATA, "logistic_regression"]
    only = with_data if args.posteriordb else references.NEED_NO_DATA
    for option, value in (DEFAULTS[args.part] | {"only": only}).items():
        setattr(args, option, getattr(args, option) or value)
    if not args.posteriordb and set(args.only) & set(references.NEED_DATA):
        parser.error("these posteriors need the path of a posteriordb clone")
    if args.report and not (args.log and args.log.exists()):
        parser.error("--report needs the --log of earlier runs")
    return args


def main():
    args = parse()
    jax.config.update("jax_enable_x64", args.x64)
    jax.config.update("jax_default_matmul_precision", "highest")
    if args.worker:
        return work(args)
    if args.part == "gradient":
        print_device()
    errors = time_gradients(args) if args.part == "gradient" else supervise(args)
    if not all(error <= TOLERANCE for error in errors):
        sys.exit(f"jaxmc's error is above {TOLERANCE}. Please report it, with the table.")


if __name__ == "__main__":
    main()
