"""Plain SantaQlaus against its peers: the tables of docs/benchmarks.md, and the README's plot.

    OMP_NUM_THREADS=1 python benchmarks/suite.py                              # Everything, and the plot
    OMP_NUM_THREADS=1 python benchmarks/suite.py iris wine outside            # Some problems or tables
    OMP_NUM_THREADS=1 python benchmarks/suite.py tuning --fewer 4 --seeds 5   # Is a quarter of the shots enough?

The tables are `tuning`, `held-out`, `ising`, `outside` and `side-by-side`. The peers' runs come from results/peers.json
(see peers.py). SantaQlaus's are kept under runs/ for as long as the library's source stays the same, so a stopped
command resumes.
"""

import argparse
from pathlib import Path

import headline
import numpy as np
import peers
from joblib import Parallel
from ours import Runner, saving
from problems import HELD_OUT, Peer, Problem, Table, chosen, task_of
from reachable import floor
from report import Interval, interval, print_table

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "headline.png"
SCALED = 1e-3  # The units of the Ising table's second row.


def peer_errors(problem: Problem, peer: Peer) -> np.ndarray:
    """From all of a peer's seeds, even where ours are fewer."""
    return peers.errors(problem, peer) - floor(problem)


def best_peer(problem: Problem, candidates: list[Peer], allocation: str = "auto") -> Peer:
    alike = (peer for peer in candidates if peer.allocation == allocation)
    return min(alike, key=lambda peer: np.median(peer_errors(problem, peer)))


def print_suite(title: str, table: Table, ours: Runner, allocation: str = "auto") -> dict[Problem, Interval]:
    """Returns each problem's ratio of shots, unless the runner is a quick one."""
    rows, savings = [], {}
    for problem, candidates in table.items():
        peer = best_peer(problem, candidates, allocation)
        theirs = peer_errors(problem, peer)
        found = None if ours.is_quick else saving(ours, problem, theirs)
        size, held_out = task_of(problem, 0).objective.num_parameters, "yes" * (problem in HELD_OUT)
        errors = [interval(theirs), interval(ours(problem))]
        rows.append([problem, held_out, size, problem.cost, peer, *errors, found or ""])
        savings |= {problem: found} if found else {}
    header = ["Problem", "Held out", "Parameters", "Shots", "Best peer", "Its error", "SantaQlaus", "Times fewer shots"]
    print_table(title, header, rows)
    if len(savings) > 1:
        each = np.array([[found.value, *found.resampled] for found in savings.values()])
        middle = np.median(each, axis=0)
        print(f"\nMedian: {Interval.of(middle[0], middle[1:])}. Least: {each[:, 0].min():.1f}.")
    return {problem: found.interval for problem, found in savings.items()}


def print_ising(table: Table, ours: Runner) -> dict[str, dict[int, Interval]]:
    """Returns each optimizer's error at each budget."""
    curves = {"SantaQlaus": {problem.budget: interval(ours(problem)) for problem in table}}
    rows = [["SantaQlaus", *curves["SantaQlaus"].values()]]
    for method in peers.METHODS:
        best = {one: best_peer(one, [peer for peer in table[one] if peer.method == method]) for one in table}
        curves[method.upper()] = curve = {one.budget: interval(peer_errors(one, best[one])) for one in table}
        rows.append([method.upper(), *(f"{curve[one.budget]} at {best[one].shots:,}" for one in table)])
    print_table("tfim:6, error per site", ["Shots", *(problem.cost for problem in table)], rows)
    small = Problem("tfim:6", 10**5)
    print(f"\nAt {small.cost} shots with H times {SCALED:g}: {interval(ours(small, scale=SCALED))}")
    print(f"With 600 QPU seconds: {interval(ours(Problem('tfim:6', 600, in_seconds=True)))}")
    return curves


def print_outside(table: Table, ours: Runner) -> None:
    """Means, as the papers give them. The ratio of budgets is of medians, as in the suite."""
    for problem, candidates in table.items():
        tasks = [task_of(problem, seed) for seed in range(problem.seeds)]
        methods = dict.fromkeys(peer.method for peer in candidates)
        best = [best_peer(problem, [peer for peer in candidates if peer.method == method]) for method in methods]
        errors = {"SantaQlaus": ours(problem)} | {peer: peer_errors(problem, peer) for peer in best}
        errors["The start"] = [task.error(task.start(seed)) for seed, task in enumerate(tasks)] - floor(problem)
        rows = [[label, interval(each, np.mean), interval(each)] for label, each in errors.items()]
        print_table(f"{problem.key}, {problem.seeds} seeds: {tasks[0].metric}", ["Optimizer", "Mean", "Median"], rows)
        if problem.name == "emicore":  # A few runs end in local minima, so its mean needs more seeds.
            many = ours(problem._replace(seeds=100))
            print(f"\nSantaQlaus over {len(many)} seeds: mean {interval(many, np.mean)}, median {interval(many)}")
        if not ours.is_quick:
            peer = best_peer(problem, best)
            print(f"\nTimes less budget for the median error of {peer}: {saving(ours, problem, errors[peer])}")


def print_side_by_side(table: Table, ours: Runner) -> None:
    rows = [["SantaQlaus", *(interval(ours(problem)) for problem in table)]]
    for peer in next(iter(table.values())):
        rows.append([peer, *(interval(peer_errors(problem, peer)) for problem in table)])
    print_table("The library's optimizers, with their defaults", ["Optimizer", *(one.key for one in table)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="problems or tables; the default is all")
    parser.add_argument("--seeds", type=int, help="at most this many for SantaQlaus")
    parser.add_argument("--quick", action="store_true", help="only the errors, without the search for the ratio")
    parser.add_argument("--fewer", type=float, default=1, help="divide SantaQlaus's budget by this; implies --quick")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; the default is one for each core")
    arguments = parser.parse_args()
    tables = chosen(arguments.names)
    print("Errors are medians over seeds, with 95% bootstrap intervals.")
    if arguments.fewer != 1:
        print(f"SantaQlaus has 1/{arguments.fewer:g} of each budget.")
    with Parallel(arguments.jobs) as parallel:
        ours, savings, curves = Runner(parallel, arguments.seeds, arguments.quick, arguments.fewer), {}, {}
        if suite := tables["tuning"] | tables["held-out"]:
            savings = print_suite("Qiskit's optimizers have our estimator", suite, ours)
        if stock := {one: suite[one] for one in suite if any(peer.allocation == "uniform" for peer in suite[one])}:
            print_suite("They have equal shots for each group of terms, as inside VQE", stock, ours, "uniform")
        if tables["ising"]:
            curves = print_ising(tables["ising"], ours)
        print_outside(tables["outside"], ours)
        if tables["side-by-side"]:
            print_side_by_side(tables["side-by-side"], ours)
    if not arguments.names and savings:
        headline.draw(curves, savings).savefig(FIGURE, dpi=110)
    print(f"\nSantaQlaus's runs took {ours.cpu_seconds:.0f} CPU s.")


if __name__ == "__main__":
    main()
