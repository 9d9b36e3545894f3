"""Optimizers side by side, over many seeds."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from tqdm import tqdm

from qshotopt import _checks
from qshotopt._types import Floats
from qshotopt.hosts.hosted import Hosted
from qshotopt.models.documents import FilePath, as_csv, as_json, read_json, write_file
from qshotopt.objectives.objective import Objective, definition_of
from qshotopt.optimizers.optimizer import Optimizer
from qshotopt.runs.opening import open_run
from qshotopt.studies import keys
from qshotopt.studies.sweep import Entry, make_folder, run_all
from qshotopt.studies.tasks import Task
from qshotopt.studies.trials import COSTS, Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("label", "seed", "error", "test_loss", "nit", "shots", "circuits", "jobs", "qpu_seconds", "cpu_seconds")
_GRID_POINTS = 100


class HeldOut(NamedTuple):
    """A score on held-out rows: that of each label's runs, and that of a classical `baseline` for each seed."""

    metric: str
    scores: dict[str, list[float]]
    baseline: str
    baseline_scores: list[float]

    @classmethod
    def from_json(cls, entry: dict[str, Any], labels: Iterable[str]) -> Self:
        scores = {label: list(map(float, entry["scores"][label])) for label in labels}
        return cls(str(entry["metric"]), scores, str(entry["baseline"]), list(map(float, entry["baseline_scores"])))


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` found. It prints as its table, followed by its notes.

    Attributes:
        name, metric: The task's name, and what its error is called.
        runs: For each label, a `Trial` for each seed.
        levels: Errors that the plot marks with a line, by name.
        held_out: For a table, the scores on its held-out rows.
    """

    name: str
    metric: str
    runs: dict[str, tuple[Trial, ...]] = field(repr=False)
    levels: Mapping[str, float] = field(default_factory=dict, repr=False)
    held_out: HeldOut | None = field(default=None, repr=False)

    def median(self, label: str, quantity: str = "error") -> float:
        """The median over seeds of a final figure, such as `"error"`, `"test_loss"`, `"shots"` or `"cpu_seconds"`."""
        _checks.one_of("label", label, self.runs)
        _checks.one_of("quantity", quantity, [c for c in _COLUMNS[2:] if getattr(self.runs[label][0], c) is not None])
        return float(np.median([getattr(run, quantity) for run in self.runs[label]]))

    def quartiles(self, label: str, against: str = "shots", quantity: str = "error") -> tuple[Floats, Floats]:
        """A grid of costs, and on it three rows: the lower quartile, the median and the upper quartile.

        Each run is interpolated along the logarithm of the cost, and keeps its last value once it has ended.
        """
        _checks.one_of("label", label, self.runs)
        _checks.one_of("against", against, COSTS)
        curves = [run.curve for run in self.runs[label]]
        _checks.one_of("quantity", quantity, [name for name in curves[0] if name not in COSTS])
        costs = [np.maximum(curve[against][1:], 1e-9) for curve in curves]
        grid = np.geomspace(np.median([cost[0] for cost in costs]), max(cost[-1] for cost in costs), _GRID_POINTS)
        values = [
            np.interp(np.log(grid) + 1e-12, np.log(cost), curve[quantity][1:], left=curve[quantity][0])
            for cost, curve in zip(costs, curves, strict=True)
        ]
        return grid, np.quantile(values, [0.25, 0.5, 0.75], axis=0)

    def table(self) -> str:
        """Medians over the seeds, as Markdown."""
        columns = {"test_loss": ("Test loss", ".3g")} if self._has_test_loss else {}
        columns |= {"shots": ("Shots", ",.0f"), "jobs": ("Jobs", ",.0f"), "qpu_seconds": ("QPU s", ",.0f")}
        columns |= {"cpu_seconds": ("CPU s", ".2f")}
        rows = [["Optimizer", f"Median {self.metric}", "Quartiles", *(title for title, _ in columns.values())]]
        for label, runs in self.runs.items():
            low, middle, high = np.quantile([run.error for run in runs], [0.25, 0.5, 0.75])
            figures = (format(self.median(label, name), style) for name, (_, style) in columns.items())
            rows.append([label.replace("|", r"\|"), f"{middle:.3g}", f"{low:.3g} to {high:.3g}", *figures])
        if self.held_out is not None:
            medians = (f"{np.median(self.held_out.scores[label]):.3f}" for label in self.runs)
            for row, cell in zip(rows, [f"Held-out {self.held_out.metric}", *medians], strict=True):
                row.insert(3, cell)
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        rows.insert(1, ["-" * first, *(":".rjust(width, "-") for width in widths)])
        return "\n".join(f"| {' | '.join([row[0].ljust(first), *map(str.rjust, row[1:], widths)])} |" for row in rows)

    def notes(self) -> list[str]:
        """The classical baseline, and a sentence for each optimizer that ended a run where it began."""
        notes = []
        if self.held_out is not None:
            metric, _, name, scores = self.held_out
            notes.append(f"{name} has a median held-out {metric} of {np.median(scores):.3f} on the same splits.")
        for label, runs in self.runs.items():
            if idle := [run for run in runs if not run.has_moved]:
                notes.append(f"{label} never took a step in {len(idle)} of {len(runs)} runs. {idle[0].message}")
        return notes

    def __str__(self) -> str:
        return "\n\n".join([self.table(), *self.notes()])

    def plot(
        self, target: "Axes | FilePath | None" = None, *, against: str = "shots", quantity: str = "error"
    ) -> "Axes":
        """Draw the medians, with bands between the quartiles.

        Args:
            target: Matplotlib axes, or an image file. With neither, the returned axes have a `figure` of their own.
            against: `"shots"`, `"jobs"` or `"qpu_seconds"`.
            quantity: `"error"` or `"test_loss"`.
        """
        from qshotopt.studies.plots import draw

        curves = {}
        for label, runs in self.runs.items():
            remark = "" if any(run.has_moved for run in runs) else " (never took a step)"
            curves[label + remark] = self.quartiles(label, against, quantity)
        seeds = min(map(len, self.runs.values()))
        note = f"Median and quartiles of {seeds} seeds" if seeds > 1 else ""
        metric, levels = (self.metric, self.levels) if quantity == "error" else ("test loss", None)
        return draw(target, curves, against=against, metric=metric, title=self.name, note=note, levels=levels)

    def to_csv(self, path: FilePath | None = None) -> str:
        """A row of final figures for each run. The text is returned, and written to `path` if there is one."""
        rows = [[getattr(run, column) for column in _COLUMNS] for runs in self.runs.values() for run in runs]
        return _written(as_csv([_COLUMNS, *rows]), path)

    def to_json(self, path: FilePath | None = None) -> str:
        """Everything, curves included. The text is returned, and written to `path` if there is one."""
        runs = {label: [vars(run) for run in runs] for label, runs in self.runs.items()}
        content: dict[str, Any] = {"name": self.name, "metric": self.metric, "runs": runs}
        if self.held_out is not None:
            content["held_out"] = self.held_out._asdict()
        return _written(as_json("comparison", content | ({"levels": dict(self.levels)} if self.levels else {})), path)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read what `to_json` wrote."""
        document = read_json("comparison", path)
        try:
            runs = {label: tuple(map(Trial.from_json, runs)) for label, runs in document["runs"].items()}
            levels = {name: float(level) for name, level in document.get("levels", {}).items()}
            held_out = HeldOut.from_json(document["held_out"], runs) if "held_out" in document else None
            return cls(document["name"], document["metric"], runs, levels, held_out)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise ValueError(f"{path}: is damaged ({error}); save the comparison again.") from None

    @property
    def _has_test_loss(self) -> bool:
        return all(run.test_loss is not None for runs in self.runs.values() for run in runs)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `compare`. `finished` holds the runs that were complete."""

    finished: Comparison


def _written(text: str, path: FilePath | None) -> str:
    if path is not None:
        write_file(path, text)
    return text


def compare(
    problem: Task | Objective | Callable[[int], Task | Objective],
    optimizers: Mapping[str, Optimizer],
    *,
    seeds: int | Iterable[int] = 10,
    folder: FilePath | None = None,
    jobs: int = -1,
    cluster: str | None = None,
    progress: bool = False,
) -> Comparison:
    """Run every optimizer from every seed, and score the runs by exact simulation.

    Args:
        problem: A task, an objective, or a function from a seed to either. For a bare objective the error is its value.
        optimizers: By label, each with its own budget. They are copied and given each seed in turn, and all of them
            start from `task.start(seed)`. `QiskitOptimizer` enters Qiskit's own.
        seeds: How many, counted from 0, or which.
        folder: Keeps each finished run, so that a repeated or widened call runs only what is missing. A run is known
            by its objective, start, settings and backend, and not by its label.
        jobs: Local processes. -1 is one for each core.
        cluster: The address of a Dask scheduler, to be used instead. It needs the `dask` extra.
        progress: Whether to show a progress bar.

    >>> from qshotopt import QiskitOptimizer, SantaQlaus, task
    >>> optimizers = {"SantaQlaus": SantaQlaus(20_000), "SPSA": QiskitOptimizer(20_000, shots=100)}
    >>> comparison = compare(task("tfim:2"), optimizers, seeds=2, jobs=1)
    >>> [run.seed for run in comparison.runs["SPSA"]], comparison.metric
    ([0, 1], 'energy error per site')
    """
    _check_optimizers(optimizers)
    chosen = list(seeds) if isinstance(seeds, Iterable) else range(_checks.count("seeds", seeds))
    numbers = [_checks.count("A seed", seed, 0) for seed in chosen]
    if not 0 < len(set(numbers)) == len(numbers):
        raise ValueError(f"seeds must be a count, or at least one seed with none repeated, got {numbers}.")
    jobs = -1 if jobs == -1 else _checks.count("jobs (or -1 for all cores)", jobs)
    tasks = {seed: _as_task(problem(seed) if callable(problem) else problem) for seed in numbers}
    entries = _entries(tasks, optimizers, folder)

    trials = {key: trial for key, entry in entries.items() if (trial := entry.kept())}

    def finished() -> Comparison:
        runs = {label: tuple(trials[label, s] for s in numbers if (label, s) in trials) for label in optimizers}
        first = tasks[numbers[0]]
        return Comparison(first.name, first.metric, {label: some for label, some in runs.items() if some}, first.levels)

    if missing := [entry for key, entry in entries.items() if key not in trials]:
        _check_runs(missing)
        try:
            with run_all(missing, jobs, cluster) as arrivals:
                for trial in tqdm(arrivals, total=len(entries), initial=len(trials), unit="run", disable=not progress):
                    entries[trial.label, trial.seed].keep(trial)
                    trials[trial.label, trial.seed] = trial
        except KeyboardInterrupt:
            interruption, kept = Interrupted(), "" if folder is None else f", and are kept in {folder}"
            interruption.finished = finished()
            interruption.add_note(f"{len(trials)} of {len(entries)} runs had finished{kept}.")
            raise interruption from None
    return finished()


def _check_optimizers(optimizers: Mapping[str, Optimizer]) -> None:
    if not isinstance(optimizers, Mapping) or not optimizers or not all(isinstance(key, str) for key in optimizers):
        raise TypeError('optimizers must map labels to optimizers, as in {"ours": SantaQlaus(100_000)}.')
    for label, optimizer in optimizers.items():
        if not isinstance(optimizer, Optimizer):
            raise TypeError(
                f"{label!r} must be an optimizer with a budget, got {type(optimizer).__name__}. "
                "Enter one of Qiskit's as QiskitOptimizer(shot_budget, method=...)."
            )
        if optimizer.checkpoint is not None:
            raise ValueError(f"{label!r} has a checkpoint, which its seeds cannot share. Pass folder= instead.")


def _as_task(problem: Task | Objective) -> Task:
    if isinstance(problem, Task):
        return problem
    is_weight = definition_of(problem).is_coefficient
    return Task(type(problem).__name__, problem, centre=1.0 * is_weight, spread=np.pi * ~is_weight)


def _entries(
    tasks: dict[int, Task], optimizers: Mapping[str, Optimizer], folder: FilePath | None
) -> dict[tuple[str, int], Entry]:
    home = None if folder is None else make_folder(folder)
    settings = {label: home and keys.optimizer_key(optimizer) for label, optimizer in optimizers.items()}
    entries = {}
    for seed, task in tasks.items():
        problem = home and keys.task_key(task, seed)
        for label, optimizer in optimizers.items():
            seeded = copy.copy(optimizer)
            seeded.seed, seeded.progress, seeded.last_result = seed, False, None
            path = home and home / f"{keys.digest(problem, settings[label])}.json"
            entries[label, seed] = Entry(label, seed, task, seeded, path)
    return entries


def _check_runs(entries: list[Entry]) -> None:
    """Let every optimizer refuse the problem before any of them spends a shot."""
    first = entries[0]
    first.task.error(first.task.start(first.seed))
    for label, seed, task, optimizer, _ in {entry.label: entry for entry in entries}.values():
        try:
            open_run(copy.copy(optimizer), Hosted(task.objective), task.start(seed))
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from error
