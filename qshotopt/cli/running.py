"""From the options to an optimizer, and from its run to a report."""

import inspect
from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import qshotopt
from qshotopt._types import Floats
from qshotopt.cli.arguments import whole_number
from qshotopt.cli.names import PEERS, split_optimizer
from qshotopt.cli.output import counted, report
from qshotopt.execution.ledger import Bill
from qshotopt.hosts.hosted import Hosted
from qshotopt.objectives.objective import Objective
from qshotopt.optimizers.optimizer import Optimizer, complete
from qshotopt.optimizers.registry import OPTIMIZERS
from qshotopt.runs.opening import open_run
from qshotopt.runs.results import Result


def make_optimizer(name: str, args: Namespace, kind: str = "vqe") -> Optimizer:
    """`kind` chooses among published settings, where a paper has several."""
    method, variant = split_optimizer(name)
    options = {"qpu_seconds": args.qpu_seconds, "seed": args.seed, "checkpoint": args.checkpoint}
    options |= {"backend": args.backend, "mitigation": _mitigation(args), "progress": not args.quiet}
    options |= {"final_share": args.final_share, "tiles": args.tiles}
    options |= {"target_stderr": args.target_stderr, "bases": args.bases}
    if method in PEERS:
        optimizer = _peer(method, variant, args.shots, options)
    elif variant is None:
        optimizer = OPTIMIZERS[method](args.shots, **options)
    else:
        paper = OPTIMIZERS[method].paper  # type: ignore[attr-defined]
        optimizer = paper(args.shots, **options | ({"task": kind} if _has_tasks(paper) else {}))
    if args.ibm_backend is not None:
        optimizer.backend = _ibm_backend(args.ibm_backend)
    return optimizer


def _has_tasks(paper: Any) -> bool:
    return "task" in inspect.signature(paper).parameters


def _peer(name: str, shots: str | None, budget: int | None, options: dict[str, Any]) -> Optimizer:
    from qshotopt.studies.peers import QiskitOptimizer

    try:
        options = options | ({} if shots is None else {"shots": whole_number(shots, 2)})
    except ArgumentTypeError as error:
        raise ValueError(f"The shots for each value of {name} {error}.") from None
    return QiskitOptimizer(budget, method=name.removeprefix("qiskit-"), **options)


def _mitigation(args: Namespace) -> list[Any] | str | None:
    if "auto" in args.mitigation:
        return "auto"
    methods = {
        "reference": lambda: qshotopt.ReferenceCorrection(),
        "readout": lambda: qshotopt.ReadoutCorrection(),
        "zne": lambda: qshotopt.ZeroNoiseExtrapolation(),
        "pec": lambda: qshotopt.ProbabilisticErrorCancellation(qshotopt.load_backend(args.backend).options.noise_model),
    }
    return [make() for name, make in methods.items() if name in args.mitigation] or None


def _ibm_backend(name: str) -> Any:
    try:
        from qiskit_ibm_runtime import QiskitRuntimeService
    except ImportError:
        raise ValueError("--ibm-backend needs qiskit-ibm-runtime; install 'qshotopt[ibm]'.") from None
    try:
        return QiskitRuntimeService().backend(name)
    except Exception as error:  # Its account, network and lookup errors share no base class.
        raise ValueError(
            f"The IBM backend {name!r} is out of reach ({getattr(error, 'message', error)}); check the name, and that "
            "an account is saved with QiskitRuntimeService.save_account."
        ) from None


def setting(args: Namespace) -> tuple[dict[str, Any], dict[str, str]]:
    """How the run was made, for the JSON and for the summary."""
    device = "ideal simulator" if args.backend is None else f"simulation of {args.backend}"
    device = device if args.ibm_backend is None else f"{args.ibm_backend}, real hardware"
    device += "" if args.tiles == 1 else f", tiles: {args.tiles}"
    content = {"optimizer": args.optimizer, "seed": args.seed, "backend": args.ibm_backend or args.backend}
    content |= {"hardware": args.ibm_backend is not None, "mitigation": args.mitigation, "tiles": args.tiles}
    return content, {
        "Optimizer": args.optimizer + ("" if args.seed is None else f", seed {args.seed}"),
        "Device": device + (f", with {' and '.join(args.mitigation)} mitigation" if args.mitigation else ""),
    }


def bill_text(bill: Bill | Result) -> str:
    counts = (counted(bill.shots, "shot"), counted(bill.circuits, "circuit"), counted(bill.jobs, "job"))
    return f"{', '.join(counts)}, {bill.qpu_seconds:,.1f} QPU seconds"


def outcome(result: Result) -> tuple[dict[str, Any], dict[str, str]]:
    """The bill and the end of a run, for the JSON and for the summary."""
    names = ("nit", *Bill._fields, "message", "stop_reason", "stages", "cautions")
    content = {name: getattr(result, name) for name in names}
    lines = {"Spent": bill_text(result), "Stopped": f"after {counted(result.nit, 'iteration')}. {result.message}"}
    if cautions := [caution for caution in result.cautions if caution not in result.message]:
        lines["Caution"] = "\n".join(cautions)
    return content, lines


def report_forecast(
    args: Namespace, optimizer: Optimizer, objective: Objective, x0: Floats, summary: dict[str, str]
) -> None:
    bill, (content, lines) = qshotopt.forecast(optimizer, objective, x0), setting(args)
    expected = {"Expected": bill_text(bill), "Spent": "nothing: this was a dry run"}
    report(args, "forecast", content | bill._asdict(), summary | lines | expected)


@contextmanager
def reached(optimizer: Optimizer, objective: Objective | Hosted, x0: Floats) -> Iterator[Result]:
    """Run, and yield the result. If Ctrl-C or a failure ends the run, yield what was reached, and raise afterwards."""
    host = objective if isinstance(objective, Hosted) else Hosted(objective)
    try:
        result = complete(optimizer, open_run(optimizer, host, x0))
    except (Exception, KeyboardInterrupt) as error:
        if optimizer.last_result is None or (isinstance(error, ValueError) and not optimizer.last_result.jobs):
            raise  # Bad input, so there is nothing to report.
        if optimizer.checkpoint is not None:
            error.add_note(f"The same command resumes from {optimizer.checkpoint}.")
        yield optimizer.last_result
        raise
    yield result
