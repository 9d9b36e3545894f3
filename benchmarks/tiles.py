"""SantaQlaus with and without tiles on a simulated device, at equal QPU seconds.

    OMP_NUM_THREADS=1 python benchmarks/tiles.py [--task tfim:6] [--backend fake_fez] [--seeds 20] [--first-seed 0]

Runs of one seed have the same start. The error is that of the final parameters without noise. The reported error is
that of `Result.fun`, which is measured on the device and so has its noise. The simulation has no crosstalk.
"""

import argparse
import time

import numpy as np
from report import interval, print_table, ratio

from qshotopt import SantaQlaus, load_backend, task

LONG, FIFTH, SHORT = 600, 120, 60  # QPU seconds.
SETTINGS = [(SHORT, 1), (SHORT, "auto"), (FIFTH, 1), (FIFTH, "auto"), (LONG, 1), (LONG, "auto")]
COMPARISONS = [(LONG, LONG, "at most 0.65"), (FIFTH, LONG, "at most 1"), (SHORT, SHORT, "none")]


def run(problem, backend, seconds, tiles, seed):
    """The error, the reported error, the jobs and the shots."""
    optimizer = SantaQlaus(qpu_seconds=seconds, backend=backend, tiles=tiles, final_share=0.02, seed=seed)
    result = optimizer.minimize(problem.objective, problem.start(seed))
    return problem.error(result.x), (result.fun - problem.optimum) / problem.unit, result.jobs, result.shots


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--task", default="tfim:6")
    parser.add_argument("--backend", default="fake_fez")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    problem, backend = task(options.task), load_backend(options.backend)
    seeds = range(options.first_seed, options.first_seed + options.seeds)

    errors = {}

    def row(seconds, tiles):
        error, reported, jobs, shots = np.transpose([run(problem, backend, seconds, tiles, seed) for seed in seeds])
        errors[seconds, tiles] = error
        return seconds, tiles, interval(error), interval(reported), f"{np.median(jobs):.0f}", f"{np.median(shots):,.0f}"

    title = f"{options.task} on {options.backend}: {problem.metric}, medians of {options.seeds} seeds."
    header = ["QPU seconds", "Tiles", "Error", "Reported error", "Jobs", "Device shots"]
    print_table(title, header, [row(*setting) for setting in SETTINGS])

    rows = [
        [tiled, untiled, ratio(errors[tiled, "auto"], errors[untiled, 1]), target]
        for tiled, untiled, target in COMPARISONS
    ]
    print_table("The error with tiles over that without.", ["Seconds with", "Seconds without", "Ratio", "Target"], rows)
    print(f"\n{time.process_time():.0f} CPU seconds.")


if __name__ == "__main__":
    main()
