"""From a user's table and the options to a learning problem, for `train` and `compare`."""

import math
import warnings
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import train_test_split

from qshotopt._tables import quote
from qshotopt._types import Floats, Ints
from qshotopt.cli.output import counted
from qshotopt.files.data import Dataset, listed, read_training_data
from qshotopt.models.model import MAX_CLASSES
from qshotopt.models.recipes import planned_shots
from qshotopt.models.training import Rows, Shape, Training, loss_on, prepare
from qshotopt.models.weighting import row_weights
from qshotopt.studies import scoring
from qshotopt.studies.comparison import Comparison, HeldOut
from qshotopt.studies.tasks import Task

_MOST_GUESSED_CLASSES = 10
_FEWEST_ROWS = 4
_MOST_LISTED_FEATURES = 40


class Split(NamedTuple):
    """The rows to train on and to hold out, the model's training, and that as a task."""

    train: Ints
    test: Ints
    training: Training
    task: Task


@dataclass(frozen=True, eq=False)
class TableProblem:
    """A table that is fit to learn from.

    Attributes:
        kind: `"classification"` or `"regression"`.
        y: The labels or the values, as `kind` needs them.
        shape: The options of the circuit that the user has set.
        class_weight: `"balanced"`, or `None`.
        shots: About as many as the budget allows.
    """

    name: str
    data: Dataset
    kind: str
    y: NDArray[Any]
    test_size: float
    shape: dict[str, Any]
    class_weight: str | None
    shots: float

    @property
    def is_classification(self) -> bool:
        return self.kind == "classification"

    @property
    def metric(self) -> str:
        if not self.is_classification:
            return scoring.R2
        return scoring.BALANCED_ACCURACY if self.class_weight else scoring.ACCURACY

    @property
    def weights(self) -> Floats:
        return row_weights(self.y, None, self.class_weight)

    @property
    def summary(self) -> dict[str, str]:
        data, rows = self.data, f"{len(self.y):,} rows, {self._num_held_out():,} held out"
        names = [name + " (text)" * is_text for name, is_text in zip(data.feature_names, data.is_text, strict=True)]
        more = len(names) - _MOST_LISTED_FEATURES
        return {
            "Data": f"{self.name}, {counted(len(names), 'feature')}, {rows}",
            "Features": ", ".join(names[:_MOST_LISTED_FEATURES]) + f" and {more:,} more" * (more > 0),
            "Task": f"{self.kind} of {quote(data.target_name)}"
            + f", {len(set(self.y))} classes" * self.is_classification
            + ", weighted to balance them" * bool(self.class_weight),
        }

    def task(self, seed: int) -> Task:
        return self.split(seed).task

    def split(self, seed: int, checkpoint: str | None = None) -> Split:
        """Every class is among the rows to train on, and the model's preprocessing sees only those."""
        cells, y, classify = self.data.features, self.y, self.is_classification
        train, test = train_test_split(
            np.arange(len(y)),
            test_size=self._num_held_out(),
            random_state=seed % 2**32,
            stratify=y if classify else None,
        )
        if classify and (lost := sorted(set(y) - set(y[train]))):
            raise ValueError(
                f"--test-size {self.test_size:g} leaves no row of the class {quote(lost[0])} to train on; lower it."
            )
        weights = self.weights
        training = prepare(
            Rows.of(cells[train], y[train], weights[train]),
            self.data.is_text,
            Shape(**self.shape),
            classify=classify,
            shots=self.shots,
            seed=seed,
            checkpoint=checkpoint,
        )
        model = training.model
        held_out = loss_on(model, cells[test], y[test], weights[test])
        task = Task(
            self.name, training.objective, metric="training loss", centre=model.weights, spread=0.0, test=held_out
        )
        return Split(train, test, training, task)

    def baselines(self, split: Split) -> scoring.Baselines:
        numbers = split.training.model.encoding(self.data.features)
        return scoring.baselines(numbers, self.y, self.weights, split.train, split.test, self.metric)

    def score(self, rows: Ints, predicted: NDArray[Any]) -> float:
        return float(scoring.METRICS[self.metric](self.y[rows], predicted))

    def with_scores(self, comparison: Comparison) -> Comparison:
        """A comparison of this problem's tasks, with each run's held-out score and the linear model's.

        Its runs have fitted no head, so a classifier is scored by its plain readout.
        """
        scores: dict[str, list[float]] = {label: [] for label in comparison.runs}
        linear = []
        for seed in dict.fromkeys(run.seed for runs in comparison.runs.values() for run in runs):
            split = self.split(seed)
            linear.append(self.score(split.test, self.baselines(split).linear))
            for run in (run for runs in comparison.runs.values() for run in runs if run.seed == seed):
                model = replace(split.training.model, weights=run.x)
                scores[run.label].append(self.score(split.test, model.predict(self.data.features[split.test])))
        name = "Logistic regression" if self.is_classification else "Linear regression"
        return replace(comparison, held_out=HeldOut(self.metric, scores, name, linear))

    def _num_held_out(self) -> int:
        least = len(set(self.y)) if self.is_classification else 2
        return min(max(math.ceil(self.test_size * len(self.y) - 1e-9), least), len(self.y) - least)


def read_problem(path: str, args: Namespace) -> TableProblem:
    """Read the table as the options say, and warn of all that was left out or filled in."""
    data = read_training_data(
        path,
        args.target,
        ignore=args.ignore,
        keep=args.keep,
        drop_incomplete=args.missing == "drop",
        header=None if args.header is None else args.header == "yes",
        decimal=args.decimal,
    )
    kind = args.task or _likely_kind(data)
    y = _targets(path, data, kind)
    for note in data.notes:
        warnings.warn(f"{path}: {note}", stacklevel=1)
    shape = {name: getattr(args, name) for name in ("layers", "qubits", "max_features") if getattr(args, name)}
    if args.class_weight and kind != "classification":
        raise ValueError(f"--class-weight is for classes, and {quote(data.target_name)} is regressed; drop it.")
    shots = planned_shots(args.shots, args.qpu_seconds)
    return TableProblem(Path(path).name, data, kind, y, args.test_size, shape, args.class_weight, shots)


def _likely_kind(data: Dataset) -> str:
    """Text is classified, and so are a few numbers if they are whole, or are codes with a leading zero such as `02`."""
    if data.values is None:
        return "classification"
    labels = set(data.labels)
    has_codes = any(label.startswith("0") and label[1:2].isdecimal() for label in labels)
    is_few = len(labels) <= min(MAX_CLASSES if has_codes else _MOST_GUESSED_CLASSES, len(data.labels) / 2)
    return "classification" if is_few and (has_codes or (data.values == data.values.round()).all()) else "regression"


def _targets(path: str, data: Dataset, kind: str) -> NDArray[Any]:
    column, counts = f"{path}: the column {quote(data.target_name)}", Counter(data.labels)
    if len(data.labels) < _FEWEST_ROWS:
        rows = counted(len(data.labels), "usable row")
        raise ValueError(f"{path}: has {rows} of data; at least {_FEWEST_ROWS} are needed.")
    if len(counts) == 1:
        raise ValueError(f"{column} is {quote(data.labels[0])} in every row, so there is nothing to learn.")
    if kind == "regression":
        if data.values is None:
            raise ValueError(f"{column} holds text, and a regression needs numbers; drop --task.")
        return data.values
    if len(counts) > MAX_CLASSES:
        raise ValueError(f"{column} has {len(counts)} classes, past the limit of {MAX_CLASSES}; check --target.")
    if single := [label for label, rows in counts.items() if rows == 1]:
        remedy = "add or delete a row" + ", or pass --task regression" * (data.values is not None)
        classes = f"class{'es' * (len(single) > 1)} {listed(single)}"
        raise ValueError(f"{column} has the {classes} only once, too few to hold any out; {remedy}.")
    return np.array(data.labels)
