"""`qshotopt compare`."""

from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import NamedTuple

import qshotopt
from qshotopt.cli import running
from qshotopt.cli.arguments import STDOUT
from qshotopt.cli.output import counted, deliver, print_summary, report
from qshotopt.cli.problems import describe, read_problem
from qshotopt.studies.comparison import Comparison, Interrupted, compare
from qshotopt.studies.tasks import LEARNING_TASKS, Task, task

_DEFAULT_OPTIMIZERS = ("santaqlaus", "qiskit-spsa:300", "qiskit-nft:300")
_ENERGY_OPTIONS = ("ansatz", "free_angles", "qubit_order", "occupation")
_TABLE_OPTIONS = ("ignore", "keep", "header", "decimal", "task", "layers", "qubits", "max_features", "class_weight")


def run(args: Namespace) -> None:
    make_task, kind, summary, scored = _problem(args)
    optimizers = {name: running.make_optimizer(name, args, kind) for name in args.optimizer or _DEFAULT_OPTIMIZERS}
    if args.dry_run:
        first = make_task(0)
        bills = {name: qshotopt.forecast(one, first.objective, first.start(0)) for name, one in optimizers.items()}
        summary |= {"Expected": f"for each of {counted(args.seeds, 'seed')}; nothing is spent in a dry run"}
        summary |= {name: running.bill_text(bill) for name, bill in bills.items()}
        content = {"seeds": args.seeds, "each_run": {name: bill._asdict() for name, bill in bills.items()}}
        return report(args, "comparison forecast", content, summary)
    options = {name: getattr(args, name) for name in ("seeds", "folder", "jobs", "cluster")}
    try:
        comparison = scored(compare(make_task, optimizers, progress=not args.quiet, **options))
    except Interrupted as interruption:
        if interruption.finished.runs and STDOUT not in (args.json, args.csv):
            _print(interruption.finished, summary)
        raise
    if STDOUT not in (args.json, args.csv):
        _print(comparison, summary | {"Seeds": str(args.seeds)})
    if args.json is not None:
        deliver(comparison.to_json(), args.json)
    if args.csv is not None:
        deliver(comparison.to_csv(), args.csv)
    if args.plot is not None:
        comparison.plot(args.plot, against=args.against.replace("-", "_"))


class _Problem(NamedTuple):
    """The task of each seed, its kind, its lines of the summary, and what adds its own scores to a comparison."""

    make_task: Callable[[int], Task]
    kind: str
    summary: dict[str, str]
    scored: Callable[[Comparison], Comparison] = lambda comparison: comparison


def _problem(args: Namespace) -> _Problem:
    key = args.problem.strip().lower()
    if args.fashion_mnist is not None and key not in ("regression", "regression:10"):
        raise ValueError(f"--fashion-mnist is for the task regression, got {args.problem!r}; drop it.")
    if args.target is not None:
        from qshotopt.cli import tables  # It imports scikit-learn, which an energy does without.

        _refuse(args, _ENERGY_OPTIONS, "is for a Hamiltonian, and a table's model has a circuit of its own")
        table = tables.read_problem(args.problem, args)
        return _Problem(table.task, table.kind, table.summary, table.with_scores)
    _refuse(args, _TABLE_OPTIONS, "is for a table with a --target")
    if key in LEARNING_TASKS:
        _refuse(args, _ENERGY_OPTIONS, f"is for a Hamiltonian, and the task {key} has a circuit of its own")
        kind = "regression" if key.startswith("regression") else "classification"
        return _Problem(lambda seed: task(key, seed=seed, fashion_mnist=args.fashion_mnist), kind, {"Problem": key})
    problem = read_problem(args)
    return _Problem(lambda seed: problem.task, "vqe", describe(problem, args))


def _refuse(args: Namespace, options: Iterable[str], reason: str) -> None:
    for option in options:
        if getattr(args, option):
            raise ValueError(f"--{option.replace('_', '-')} {reason}; drop it.")


def _print(comparison: Comparison, summary: dict[str, str]) -> None:
    print_summary(summary)
    print(f"\n{comparison}")
