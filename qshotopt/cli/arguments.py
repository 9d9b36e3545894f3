"""The commands' arguments. Nothing heavy may be imported here."""

import argparse
import math
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from typing import Any, NoReturn

from qshotopt import __version__
from qshotopt.cli import names
from qshotopt.cli.names import MITIGATIONS

STDOUT = "-"

_ENERGIES = ", ".join(names.ENERGY_TASKS)
_OPTIMIZERS = (
    f"{', '.join(names.OPTIMIZERS)}, with :paper for the published settings; "
    f"or {', '.join(names.PEERS)}, with :SHOTS for each value"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # Real hardware is never one slip of the hand away.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"qshotopt: error: {' '.join(message.split())} (see '{self.prog} --help')\n")


def whole_number(text: str, minimum: int = 1) -> int:
    """Such as `1000`, `1e6` or `1_000_000`."""
    try:
        number = Decimal(text)
        if minimum <= number < 2**62 and number == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(f"must be a whole number of at least {minimum}, like 20 or 1e6, got {text!r}")


def _between(low: float, high: float, rule: str, *, or_low: bool = False) -> Callable[[str], float]:
    def number(text: str) -> float:
        try:
            if low < float(text) < high or (or_low and float(text) == low):
                return float(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be a number {rule}, got {text!r}")

    return number


def _tiles(text: str) -> int | str:
    try:
        return "auto" if text.strip().lower() == "auto" else whole_number(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"must be auto or a whole number of at least 1, got {text!r}") from None


def _names(text: str) -> list[str]:
    return [name.strip().lower() for name in text.split(",")]


def _bases(text: str) -> str:
    return text.strip().lower().replace("-", "_")


def _mitigations(text: str) -> list[str]:
    if not set(_names(text)) <= set(MITIGATIONS):
        raise argparse.ArgumentTypeError(f"must be {', '.join(MITIGATIONS)} or several with commas, got {text!r}")
    if "auto" in _names(text) and len(set(_names(text))) > 1:
        raise argparse.ArgumentTypeError(f"auto chooses the methods, so it must stand alone, got {text!r}")
    return _names(text)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="qshotopt", description="Shot-frugal optimizers for variational quantum circuits.")
    parser.add_argument("--version", action="version", version=f"qshotopt {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, add_arguments, summary, example in (
        ("vqe", _vqe, "minimize the energy of a Hamiltonian", "h2 --shots 1e6 --plot h2.png"),
        ("train", _train, "train a classifier or a regressor on a table", "iris.csv --target species --shots 1e6"),
        ("predict", _predict, "apply a trained model to a table", "iris.model.json flowers.csv"),
        ("compare", _compare, "run optimizers side by side over many seeds", "tfim:6 --shots 1e5 --plot tfim.png"),
    ):
        description, epilog = f"{summary[0].upper()}{summary[1:]}.", f"Example: qshotopt {name} {example}"
        add_arguments(commands.add_parser(name, help=summary, description=description, epilog=epilog))
    return parser


def _vqe(parser: argparse.ArgumentParser) -> None:
    _problem(parser, f"{_ENERGIES}, or a file of Pauli terms, an FCIDUMP or a graph")
    text = "classical: begin one Newton step from Hartree-Fock, or another Clifford point, computed without shots"
    parser.add_argument("--start", choices=("usual", "classical"), default="usual", help=text)
    _one_run(parser)
    text = "write the circuit with the angles that were found, as OpenQASM 2"
    _output(parser, "the energy against shots").add_argument("--save-circuit", metavar="FILE", help=text)


def _train(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a CSV table with a sample in each row")
    _learning(parser, is_optional=False)
    _one_run(parser)
    add = _output(parser, "the learning curve and the held-out predictions").add_argument
    add("--model", metavar="FILE", help="where to save it (default: NAME.model.json here, for NAME.csv)")


def _learning(parser: argparse.ArgumentParser, *, is_optional: bool) -> None:
    group = parser.add_argument_group("learning from a table")
    add = group.add_argument
    text = "the column to learn: its name or, without a header, its number from 1"
    add("--target", required=not is_optional, metavar="COLUMN", help=text)
    text = "columns that are no features, such as an ID; with commas, or repeated"
    add("--ignore", action="append", default=[], metavar="COLUMNS", help=text)
    text = "columns to use although they look like row numbers or names"
    add("--keep", action="append", default=[], metavar="COLUMNS", help=text)
    add(
        "--missing", choices=("fill", "drop"), default="fill", help="fill empty cells (the default), or drop their rows"
    )
    _table(group)
    add("--task", choices=("classification", "regression"), help="default: classify text or up to 10 whole numbers")
    add("--class-weight", choices=("balanced",), help="draw the rows of each class equally often, however rare it is")
    share = _between(0, 1, "between 0 and 1")
    add("--test-size", type=share, default=0.2, metavar="SHARE", help="of the rows, held out (default: 0.2)")
    add(
        "--layers",
        type=whole_number,
        metavar="N",
        help="data uploads (default: 2, or up to 10 as shots and classes grow)",
    )
    add("--qubits", type=whole_number, metavar="N", help="default: 2, or as many as the classes need")
    add("--max-features", type=whole_number, metavar="N", help="more are reduced to so many (default: 64)")


def _predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file from 'qshotopt train'")
    parser.add_argument("data", metavar="DATA", help="a CSV table with the model's features, in any order")
    _table(parser)
    parser.add_argument("--probabilities", action="store_true", help="add a column for each class")
    parser.add_argument("--output", default=STDOUT, metavar="FILE", help="write the CSV here instead of printing it")
    _seed(parser)
    _caps(parser, "budget (without a cap, predictions are exact and spend nothing)")
    _hardware(parser)
    parser.add_argument("--quiet", action="store_true", help="do not print the bill")
    parser.set_defaults(
        optimizer="santaqlaus", checkpoint=None, final_share=None, target_stderr=None, bases="qubit_wise"
    )


def _compare(parser: argparse.ArgumentParser) -> None:
    _problem(parser, f"{_ENERGIES}, {', '.join(names.LEARNING_TASKS)}, a file as for vqe, or a table with --target")
    add = parser.add_argument
    add("--fashion-mnist", metavar="FOLDER", help="its IDX files, for the regression (default: scikit-learn's digits)")
    text = f"with commas, or repeated (default: santaqlaus,qiskit-spsa:300,qiskit-nft:300). Each is {_OPTIMIZERS}"
    add("--optimizer", "--optimizers", type=_names, action="extend", metavar="NAMES", help=text)
    add("--seeds", type=whole_number, default=10, metavar="N", help="runs of each optimizer (default: 10)")
    add("--folder", metavar="FOLDER", help="keep finished runs here, so that the same command resumes")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--jobs", type=whole_number, default=-1, metavar="N", help="local processes (default: one for each core)")
    where("--cluster", metavar="ADDRESS", help="of a Dask scheduler, to run there instead")
    _learning(parser, is_optional=True)
    _budget(parser)
    _device(parser)
    parser.set_defaults(checkpoint=None, ibm_backend=None, seed=None)
    add = _output(parser, "the medians and quartiles").add_argument
    add("--against", choices=("shots", "jobs", "qpu-seconds"), default="shots", help="the plot's x axis")
    add("--csv", nargs="?", const=STDOUT, metavar="FILE", help="a row for each run, in FILE or in place of the table")


def _problem(parser: argparse.ArgumentParser, choices: str) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help=choices)
    text = f"{', '.join(names.ANSATZES)}, with :LAYERS; or an OpenQASM or QPY file"
    parser.add_argument("--ansatz", metavar="NAME_OR_FILE", help=text)
    text = "train the bound angles of the ansatz's file, starting from their values"
    parser.add_argument("--free-angles", action="store_true", help=text)
    text = "where qubit 0 is in a file's Pauli strings (default: right as in Qiskit, but left in molecule JSON)"
    parser.add_argument("--qubit-order", choices=("left", "right"), help=text)
    text = "makes a Hamiltonian file a molecule: its Hartree-Fock bits with qubit 0 first, such as 1100"
    parser.add_argument("--occupation", metavar="BITS", help=text)


def _table(parser: Any) -> None:
    text = "whether the first row names the columns (default: judged from its cells)"
    parser.add_argument("--header", choices=("yes", "no"), help=text)
    parser.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', if 1,234 is ambiguous")


def _one_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--optimizer", default="santaqlaus", metavar="NAME", help=f"{_OPTIMIZERS} (default: santaqlaus)")
    _seed(parser)
    add("--checkpoint", metavar="FILE", help="kept up to date, so that the same command resumes")
    _budget(parser)
    _hardware(parser)


def _seed(parser: argparse.ArgumentParser) -> None:
    text = "reproduces a simulated run"
    parser.add_argument("--seed", type=lambda text: whole_number(text, 0), metavar="N", help=text)


def _hardware(parser: argparse.ArgumentParser) -> None:
    text = "run on REAL HARDWARE, with your saved IBM account and at its expense"
    _device(parser).add_argument("--ibm-backend", metavar="NAME", help=text)


def _caps(parser: argparse.ArgumentParser, title: str) -> Any:
    add = parser.add_argument_group(title).add_argument
    add("--shots", type=whole_number, metavar="N", help="a hard cap for a run, such as 1e6 or 1_000_000")
    text = "a hard cap for a run, at 2 s a job and 0.35 ms a shot"
    add("--qpu-seconds", type=_between(0, math.inf, "above 0"), metavar="S", help=text)
    add("--dry-run", action="store_true", help="print the expected shots, jobs and QPU seconds, and spend nothing")
    return add


def _budget(parser: argparse.ArgumentParser) -> None:
    add = _caps(parser, "budget (at least one cap is needed)")
    text = "of the budget, for measuring the final value (default: chosen by the run)"
    add("--final-share", type=_between(0, 1, "from 0 to below 1", or_low=True), metavar="SHARE", help=text)
    text = "stop once the value has this standard error, and the state nothing of that size to gain"
    add("--target-stderr", type=_between(0, math.inf, "above 0"), metavar="ERROR", help=text)
    text = "commuting: measure more terms at once, which takes fewer shots and adds two-qubit gates"
    add("--bases", type=_bases, choices=("qubit_wise", "commuting"), default="qubit_wise", help=text)


def _device(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("device (an ideal simulator by default)")
    text = f"auto to have it chosen, or one or more of {', '.join(MITIGATIONS[1:])}"
    group.add_argument("--mitigation", type=_mitigations, default=[], metavar="METHODS", help=text)
    text = "copies of the circuit in each shot of the device: a number, or auto (default: 1)"
    group.add_argument("--tiles", type=_tiles, default=1, metavar="N", help=text)
    devices = group.add_mutually_exclusive_group()
    text = "simulate noise: ibmq_bogota, depolarizing, a fake backend like fake_manila, or a calibration CSV or JSON"
    devices.add_argument("--backend", metavar="NAME_OR_FILE", help=text)
    return devices


def _output(parser: argparse.ArgumentParser, plotted: str) -> Any:
    group = parser.add_argument_group("output")
    group.add_argument("--quiet", action="store_true", help="show no progress bar")
    group.add_argument("--json", nargs="?", const=STDOUT, metavar="FILE", help="in FILE, or in place of the summary")
    group.add_argument("--plot", metavar="FILE", help=f"draw {plotted} as PNG, SVG or PDF")
    return group
