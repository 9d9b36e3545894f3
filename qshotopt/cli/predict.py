"""`qshotopt predict`. Without shots it imports neither Qiskit nor scikit-learn, which would take most of its time."""

import sys
import warnings
from argparse import Namespace
from contextlib import redirect_stdout
from typing import Any

from qshotopt._tables import quote
from qshotopt._types import Floats
from qshotopt.cli.checks import takes_shots
from qshotopt.cli.output import deliver, print_summary
from qshotopt.files.data import listed, read_features
from qshotopt.models.documents import as_csv
from qshotopt.models.features import Cells
from qshotopt.models.model import ClassReadout, Model


def run(args: Namespace) -> None:
    model = Model.load(args.model)
    readout, encoding = model.readout, model.encoding
    if args.probabilities and not isinstance(readout, ClassReadout):
        raise ValueError(f"{args.model} is a regressor, which has no classes; drop --probabilities.")
    names = model.feature_names or [f"x{index}" for index in range(len(encoding.columns))]
    has_header = None if args.header is None else args.header == "yes"
    cells, notes = read_features(args.data, names, encoding.is_text, header=has_header, decimal=args.decimal)
    for index, values in encoding.unknown(cells).items():
        notes.append(
            f"The model has no category of {quote(names[index])} for {listed(values)}, so those count as none."
        )
    for note in notes:
        warnings.warn(f"{args.data}: {note}", stacklevel=1)

    if takes_shots(args):
        return _run_with_shots(args, model, cells)
    outputs = model.outputs(cells)
    probabilities = readout.probabilities(outputs) if isinstance(readout, ClassReadout) else None
    _write(args, model, readout.predict(outputs), probabilities, {})


def _run_with_shots(args: Namespace, model: Model, cells: Cells) -> None:
    """The bill goes to standard error, since the table may be on standard output."""
    from qshotopt.cli import running
    from qshotopt.execution.rehearsal import Rehearsal
    from qshotopt.models.prediction import Predicting
    from qshotopt.models.predictors import own_predictor

    options = running.make_optimizer(args.optimizer, args)
    predictor = own_predictor(model, cells)
    summary = {"Device": running.setting(args)[1]["Device"]}
    if args.dry_run:
        expected = running.bill_text(Predicting(predictor, options, Rehearsal).run().bill)
        return print_summary(summary | {"Expected": expected, "Spent": "nothing: this was a dry run"})
    found = Predicting(predictor, options).run()
    if found.doubt is None:
        _write(args, model, found.values, None, {"stderr": found.stderr, "shots": found.row_shots})
    else:
        _write(
            args, model, found.labels, found.probabilities, {"doubt": found.doubt.round(6), "shots": found.row_shots}
        )
    for caution in found.cautions:
        warnings.warn(caution, stacklevel=1)
    if not args.quiet:
        with redirect_stdout(sys.stderr):
            print_summary(summary | {"Spent": running.bill_text(found.bill)})


def _write(args: Namespace, model: Model, predicted: Any, probabilities: Floats | None, more: dict[str, Any]) -> None:
    header = [model.target_name]
    columns = [predicted.tolist()]
    if args.probabilities and isinstance(model.readout, ClassReadout) and probabilities is not None:
        header += [f"p({label})" for label in model.readout.classes]
        columns += probabilities.round(6).T.tolist()
    header += [f"{name}({model.target_name})" for name in more]
    columns += [column.tolist() for column in more.values()]
    deliver(as_csv([header, *zip(*columns, strict=True)]), args.output)
