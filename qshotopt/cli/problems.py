"""Turns PROBLEM and --ansatz into a task."""

import os
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from qiskit import QuantumCircuit

from qshotopt.cli.output import counted
from qshotopt.files.hamiltonians import HamiltonianFile
from qshotopt.files.tasks import choose_ansatz, system_of
from qshotopt.objectives.adaptive import AdaptiveEnergy
from qshotopt.objectives.objective import definition_of
from qshotopt.runs.results import Result
from qshotopt.studies.tasks import System, Task, named_system

_ADAPTIVE = "adaptive"
_MOLECULAR_STARTS = {
    "excitations": ", started at Hartree-Fock",
    "qubit_excitations": ", started at Hartree-Fock",
    "ry_rz": ", started near Hartree-Fock",
}


class Problem(NamedTuple):
    """An energy task, and where it came from.

    Attributes:
        file: What was read, unless the system is built in.
        ansatz: Its name or path.
        circuit: The ansatz itself, or `None` while it is still to be grown.
        qubits: The circuit's qubit for each of the operator's. They differ if the ansatz was transpiled.
    """

    task: Task
    system: System
    file: HamiltonianFile | None
    ansatz: str
    circuit: QuantumCircuit | None
    qubits: Sequence[int]


def read_problem(args: Namespace) -> Problem:
    """`args.hamiltonian` is the content of the problem's file, or `None` for a built-in name."""
    if (file := args.hamiltonian) is None:
        system = named_system(args.problem.strip().lower())
        for option in ("qubit_order", "occupation"):
            if getattr(args, option) is not None:
                raise ValueError(f"--{option.replace('_', '-')} is for files, and {system.name} is built in; drop it.")
    else:
        system = system_of(file, os.path.basename(args.problem), args.occupation)

    def with_ansatz(choice: str) -> Problem:
        ansatz, qubits = choose_ansatz(system, choice, free_angles=args.free_angles), range(system.operator.num_qubits)
        is_laid_out = ansatz.circuit.layout is not None and ansatz.circuit.num_qubits != len(qubits)
        placed = ansatz.circuit.layout.final_index_layout() if is_laid_out else qubits
        return Problem(system.task(ansatz), system, file, choice, ansatz.circuit, placed)

    if args.command == "vqe" and (args.ansatz or "").strip().lower().partition(":")[0] == _ADAPTIVE:
        return _adaptive(with_ansatz("real_amplitudes:0"), args)

    problem = with_ansatz(args.ansatz or system.usual_ansatz)
    kind, _, layers = problem.ansatz.strip().lower().partition(":")
    if kind != "excitations" or args.checkpoint is None or not os.path.isfile(args.checkpoint):
        return problem
    # A checkpoint of version 0.2 goes on with the circuit that the same command line meant there.
    earlier = [f"qubit_excitations:{layers or 1}", *["ry_rz:3"] * (args.ansatz is None)]
    saved = Path(args.checkpoint).read_bytes()
    for candidate in (problem, *map(with_ansatz, earlier)):
        if definition_of(candidate.task.objective).fingerprint().encode() in saved:
            return candidate
    return problem


def _adaptive(fixed: Problem, args: Namespace) -> Problem:
    """The problem with a circuit that grows, in place of its own."""
    system = fixed.system
    if system.occupation is None:
        remedy = "pass its Hartree-Fock bits as --occupation" if fixed.file and not system.graph else "choose another"
        raise ValueError(f"--ansatz adaptive needs a molecule; {remedy}.")
    if ":" in args.ansatz:
        raise ValueError("--ansatz adaptive finds its own length; drop the layers.")
    if args.start == "classical":
        raise ValueError("--ansatz adaptive begins at Hartree-Fock, with no angles to compute; drop --start classical.")
    task = replace(fixed.task, objective=AdaptiveEnergy(system.operator, system.occupation), centre=0.0, spread=0.0)
    return fixed._replace(task=task, ansatz=_ADAPTIVE, circuit=None)


def as_solved(problem: Problem, result: Result) -> Problem:
    """The problem that `result.x` belongs to: with the circuit that the run has grown, if it has."""
    system = problem.system
    if result.ansatz is None or system.occupation is None:
        return problem
    objective = AdaptiveEnergy(system.operator, system.occupation, ansatz=result.ansatz)
    return problem._replace(task=replace(problem.task, objective=objective), circuit=result.ansatz)


def describe(problem: Problem, args: Namespace) -> dict[str, str]:
    """The problem's lines of a summary."""
    task, system, operator = problem.task, problem.system, problem.system.operator
    size = f"{counted(operator.num_qubits, 'qubit')}, {counted(len(operator), 'term')}"
    if system.graph is not None:
        size = f"MaxCut of {len(system.graph.vertices)} vertices and {counted(len(system.graph.edges), 'edge')}"
    lines = {"Problem": f"{task.name}, {size}"}
    if problem.file and problem.file.qubit_order:
        lines["Qubit order"] = f"qubit 0 is the {problem.file.qubit_order}most letter of a Pauli string"
    start = ", started from the file's angles" * args.free_angles
    if system.occupation is not None:
        lines["Occupation"] = f"{''.join(map(str, system.occupation))}, with qubit 0 first"
        start = _MOLECULAR_STARTS.get(problem.ansatz.strip().lower().partition(":")[0], start)
    if problem.ansatz == _ADAPTIVE:
        return lines | _describe_grown(problem)
    lines["Ansatz"] = f"{problem.ansatz}, {counted(task.objective.num_parameters, 'parameter')}"
    if getattr(args, "start", None) == "classical":
        return lines | {"Start": "computed classically, so the result is not that of the shots alone"}
    return lines | {"Ansatz": lines["Ansatz"] + start}


def _describe_grown(problem: Problem) -> dict[str, str]:
    if problem.circuit is None:
        return {"Ansatz": "adaptive, to be grown from Hartree-Fock"}
    rotations = counted(problem.circuit.num_parameters, "rotation")
    size = f"{rotations} and {counted(problem.circuit.num_nonlocal_gates(), 'CNOT')}"
    width = definition_of(problem.task.objective).model.template.num_qubits
    return {"Ansatz": f"adaptive, {size}, grown from Hartree-Fock and run on {counted(width, 'qubit')}"}
