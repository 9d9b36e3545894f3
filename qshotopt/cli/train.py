"""`qshotopt train`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qshotopt._tables import quote
from qshotopt._types import Floats, Ints
from qshotopt.cli import running
from qshotopt.cli.output import counted, report
from qshotopt.cli.tables import TableProblem, read_problem
from qshotopt.files.data import listed
from qshotopt.models.model import ClassReadout, Model
from qshotopt.studies.scoring import confusion
from qshotopt.studies.trials import exact_curve

_IGNORED_RECALL = 0.5  # Of the mean recall of the other classes.
_PRINTED_POINTS = 5
_CLEAR_GAP = 0.04  # Between two held-out scores.


class Scores(NamedTuple):
    """Accuracy or R2: the model's own, and on the held-out rows that of a constant answer and of a linear model."""

    train_score: float
    test_score: float
    constant_score: float
    linear_score: float


def run(args: Namespace) -> None:
    problem = read_problem(args.data, args)
    # The split and the start are never left to chance, so that a checkpoint resumes.
    split = problem.split(args.seed or 0, args.checkpoint)
    training = split.training
    task = split.task
    x0 = training.model.weights
    optimizer = running.make_optimizer(args.optimizer, args, problem.kind)
    training.reserve_shots(optimizer)
    summary = problem.summary | {"Circuit": _circuit_text(training.model)}
    if args.dry_run:
        return running.report_forecast(args, optimizer, task.objective, x0, summary)

    with running.reached(optimizer, training, x0) as result:
        if not result.nit:  # An untrained model must not replace a saved one.
            return
        model = _as_saved(training.trained(result.x), problem, args)
        model.save(args.model)

        data = problem.data
        truth = problem.y[split.test]
        predicted = model.predict(data.features[split.test])
        own = problem.score(split.train, model.predict(data.features[split.train]))
        scores = Scores(own, *(problem.score(split.test, each) for each in (predicted, *problem.baselines(split))))
        curve = exact_curve(task, x0, result)
        curve["train_loss"] = curve.pop("error")
        setting, setting_lines = running.setting(args)
        outcome, outcome_lines = running.outcome(result)
        content: dict[str, Any] = {"data": task.name, "target": data.target_name, "task": problem.kind}
        content |= {"train_rows": len(split.train), "test_rows": len(split.test), "metric": problem.metric}
        content |= {"model": args.model, "features": data.feature_names, "notes": data.notes}
        content |= setting | scores._asdict() | outcome | {"curve": curve}
        summary |= setting_lines | {"Learning curve": _curve_text(curve)}
        summary |= _score_lines(scores, problem.metric, len(split.test))
        classes = model.readout.classes if isinstance(model.readout, ClassReadout) else None
        if classes is not None:
            counts = confusion(truth, predicted, classes)
            content |= {"classes": classes, "confusion": counts}
            summary |= _class_lines(counts, classes, problem)
        report(args, "training result", content, summary | outcome_lines | {"Model": f"saved as {args.model}"})
        if args.plot is not None:
            from qshotopt.studies.learning_plots import draw_training

            draw_training(args.plot, task.name, curve, truth, predicted, classes)


def _as_saved(model: Model, problem: TableProblem, args: Namespace) -> Model:
    options = {"shot_budget": args.shots} | problem.shape
    if problem.class_weight:
        options["class_weight"] = problem.class_weight
    return replace(
        model, feature_names=problem.data.feature_names, target_name=problem.data.target_name, options=options
    )


def _circuit_text(model: Model) -> str:
    features, qubits, layers = model.circuit
    parts = [counted(qubits, "qubit"), counted(layers, "layer"), counted(len(model.weights), "parameter")]
    return ", ".join(parts) + f", on {features} combined features" * (features < sum(model.encoding.widths))


def _class_lines(counts: Ints, classes: NDArray[Any], problem: TableProblem) -> dict[str, str]:
    """Each class's recall on the held-out rows, and a word on those classes that the model mostly misses."""
    totals = counts.sum(axis=1)
    names = [str(name) for name in classes[totals > 0]]
    found = counts.diagonal()[totals > 0]
    totals = totals[totals > 0]
    recall = found / totals
    rows = zip(recall, names, found, totals, strict=True)
    lines = {"Held-out recall": "\n".join(f"{r:.3f} for {quote(name)}, {k:,} of {n:,}" for r, name, k, n in rows)}
    others = (recall.sum() - recall) / max(len(recall) - 1, 1)
    if (is_ignored := recall < _IGNORED_RECALL * others).any():
        is_rare = not problem.class_weight and totals[is_ignored].min() < totals.max() / 2
        remedy = "--class-weight balanced gives rare classes their due" if is_rare else "more shots or rows may help"
        ignored = [name for name, each in zip(names, is_ignored, strict=True) if each]
        lines["Ignored"] = f"the model mostly misses the class{'es' * (len(ignored) > 1)} {listed(ignored)}: {remedy}"
    return lines


def _score_lines(scores: Scores, metric: str, held_out: int) -> dict[str, str]:
    constant, linear = ("the mean", "linear") if metric == "R2" else ("the majority class", "logistic")
    lines = {
        f"Training {metric}": f"{scores.train_score:.3f}",
        f"Held-out {metric}": f"{scores.test_score:.3f}, by exact simulation",
        "Baselines": f"{scores.constant_score:.3f} for {constant}, {scores.linear_score:.3f} for {linear} regression",
    }
    is_trivial = scores.test_score <= scores.constant_score
    if is_trivial and scores.linear_score <= scores.constant_score + _CLEAR_GAP:
        lines["Hint"] = f"no better than {constant}, and nor is a linear model: the features may say little"
    elif is_trivial or scores.test_score < scores.linear_score - _CLEAR_GAP:
        gap = f"no better than {constant}" if is_trivial else f"behind {linear} regression"
        lines["Hint"] = f"{gap} on these {held_out:,} rows: more shots are needed, so try ten times as many"
        if scores.train_score > max(scores.linear_score, scores.test_score + 4 * _CLEAR_GAP):
            lines["Hint"] += "\nif that only raises the training score, the model needs more rows or fewer --layers"
    return lines


def _curve_text(curve: dict[str, Floats]) -> str:
    wanted = [0, *curve["shots"][-1] / 3.0 ** np.arange(_PRINTED_POINTS - 1)]
    rows = sorted({int(np.abs(curve["shots"] - shots).argmin()) for shots in wanted})
    lines = [f"{curve['shots'][i]:13,.0f}  {curve['train_loss'][i]:13.4f}  {curve['test_loss'][i]:13.4f}" for i in rows]
    return "\n".join([f"{'shots':>13}  training loss  held-out loss", *lines])
