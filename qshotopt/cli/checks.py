"""Finds what is wrong with a command line before Qiskit is imported, which takes seconds."""

import errno
import os
import tempfile
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from qshotopt._tables import read_bytes
from qshotopt.cli import names
from qshotopt.cli.arguments import STDOUT

_OUTPUTS = {
    "vqe": ("json", "plot", "checkpoint", "save-circuit"),
    "train": ("model", "json", "plot", "checkpoint"),
    "predict": ("output",),
    "compare": ("json", "csv", "plot"),
}
_USUAL_IMAGES = (".png", ".svg", ".pdf")


def check_arguments(args: Namespace) -> None:
    if args.command != "predict" or takes_shots(args):
        _check_run(args)
    inputs = _input_files(args)
    for path in inputs:
        if not os.path.exists(path) or os.path.isdir(path) or not os.access(path, os.R_OK):
            read_bytes(path)  # It words the error. A pipe must not be opened twice, so sound files are left alone.
    _check_outputs(args, inputs)


def takes_shots(args: Namespace) -> bool:
    """Whether `predict` was given a budget or a device. If not, it is exact."""
    given = (args.shots, args.qpu_seconds, args.backend, args.ibm_backend)
    return any(each is not None for each in given) or bool(args.mitigation) or args.tiles != 1 or args.dry_run


def _check_run(args: Namespace) -> None:
    if args.shots is None and args.qpu_seconds is None:
        raise ValueError("A budget is needed; pass --shots N, --qpu-seconds S or both.")
    for name in [args.optimizer] if isinstance(args.optimizer, str) else args.optimizer or ():
        names.split_optimizer(name)
    if args.mitigation and args.backend is None and args.ibm_backend is None:
        raise ValueError("--mitigation has no noise to work on; add a device, such as --backend ibmq_bogota.")
    if "pec" in args.mitigation and args.backend is None:
        raise ValueError("--mitigation pec needs the known noise of a --backend; on hardware, use auto.")


def _input_files(args: Namespace) -> list[str]:
    is_file = args.backend is not None and (names.is_path(args.backend) or os.path.isfile(args.backend))
    files = [args.backend] * is_file
    if args.command == "predict":
        return [args.model, args.data, *files]
    if args.command == "train":
        return [args.data, *files]
    if args.command == "compare" and args.target is not None:
        return [args.problem, *files]
    problems = names.ENERGY_TASKS + (names.LEARNING_TASKS if args.command == "compare" else ())
    if not names.is_name(args.problem, problems, "problem"):
        files.insert(0, args.problem)
    if args.ansatz is not None and not names.is_name(args.ansatz, names.ANSATZES, "ansatz"):
        files.append(args.ansatz)
    return files


def _check_outputs(args: Namespace, inputs: Iterable[str]) -> None:
    """Refuse an output whose content would be lost, or that would destroy another file."""
    taken = dict.fromkeys(inputs, "an input")
    for option in _OUTPUTS[args.command]:
        if (path := getattr(args, option.replace("-", "_"))) is None:
            continue
        if path == STDOUT and option in ("plot", "model", "checkpoint", "save-circuit"):
            raise ValueError(f"--{option} cannot go to standard output; name a file.")
        for other, role in taken.items():
            if _is_same(path, other):
                raise ValueError(f"--{option} {path} is also {role}; name another file.")
        taken[path] = f"where --{option} goes"
        if path != STDOUT and (reason := _why_unwritable(path)):
            raise ValueError(f"--{option} {path} cannot be written ({reason}); name another file.")
        if option == "plot" and Path(path).suffix.lower() not in _USUAL_IMAGES:
            from qshotopt.studies.plots import image_format

            image_format(path)


def _is_same(one: str, other: str) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    return os.path.realpath(one) == os.path.realpath(other)


def _why_unwritable(path: str) -> str | None:
    try:
        if Path(path).is_dir() or path.endswith(os.sep):
            return os.strerror(errno.EISDIR)
        if os.path.exists(path) and not os.access(path, os.W_OK):
            return os.strerror(errno.EACCES)
        if os.path.isfile(path) or not os.path.exists(path):
            tempfile.TemporaryFile(dir=Path(os.path.realpath(path)).parent).close()
    except OSError as error:
        return error.strerror
    return None
