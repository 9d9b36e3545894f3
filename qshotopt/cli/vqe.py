"""`qshotopt vqe`."""

import math
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, qasm2

import qshotopt
from qshotopt._types import Floats
from qshotopt.cli import running
from qshotopt.cli.cuts import CutReader
from qshotopt.cli.output import deliver, report
from qshotopt.cli.problems import Problem, as_solved, describe, read_problem
from qshotopt.estimation.template import elementary_steps
from qshotopt.objectives.adaptive import exact_history
from qshotopt.runs.results import Result
from qshotopt.simulator.unrolling import with_steps
from qshotopt.studies.hamiltonians import lowest_eigenvalue
from qshotopt.studies.tasks import CHEMICAL_ACCURACY, Task
from qshotopt.studies.trials import exact_curve

_ROUNDING = 1e-12


def run(args: Namespace) -> None:
    problem = read_problem(args)
    task, graph = problem.task, problem.system.graph
    optimizer = running.make_optimizer(args.optimizer, args)
    x0 = _classical_start(task) if args.start == "classical" else task.start(args.seed)
    if args.dry_run:
        return running.report_forecast(args, optimizer, task.objective, x0, describe(problem, args))
    cuts = None if graph is None else CutReader(task, graph, problem.qubits)
    with running.reached(optimizer, cuts or task.objective, x0) as result:
        problem = as_solved(problem, result)
        exact = None
        with suppress(ValueError):  # The circuit is beyond simulation.
            exact = problem.task.objective.exact(result.x)
        _report(args, problem, result, exact, cuts)
        if args.save_circuit is not None:
            _save_circuit(args.save_circuit, problem, result.x)
        if args.plot is not None and result.history:
            _plot(args, task, x0, result, is_exact=exact is not None)


def _classical_start(task: Task) -> Floats:
    """From the centre of the usual starts, since their random spread would miss the Clifford point."""
    try:
        return qshotopt.classical_start(task.objective, np.full(task.objective.num_parameters, task.centre))
    except ValueError as error:
        error.add_note("Drop --start classical, or choose another --ansatz.")
        raise


def _energies(problem: Problem, result: Result, exact: float | None) -> tuple[dict[str, Any], dict[str, str]]:
    """For the JSON and for the summary."""
    task, system, operator = problem.task, problem.system, problem.system.operator
    fci, stated = system.fci_energy, problem.file.reference_energy if problem.file else None
    ground = task.optimum if fci is None else lowest_eigenvalue(operator)
    error = None if exact is None or task.optimum is None else exact - task.optimum
    is_pauli = (operator.paulis.x | operator.paulis.z).any(axis=1)
    decimals = max(6 - round(math.log10(np.abs(operator.coeffs[is_pauli]).max())), 0)  # Suits any units.

    def is_not_fci(energy: float | None) -> bool:
        return fci is not None and (energy is None or abs(fci - energy) > 10.0**-decimals)

    lines = {}
    if math.isfinite(result.fun):
        spread = f"{result.fun_stderr:.{decimals}f}" if 0 < result.fun_stderr < math.inf else "unknown"
        lines["Energy"] = f"{result.fun:.{decimals}f} +/- {spread}, measured" + " and corrected" * _is_corrected(result)
    if _is_corrected(result) and math.isfinite(result.raw_fun):
        lines["Raw energy"] = f"{result.raw_fun:.{decimals}f}, as measured"
    for name, energy, remark in (
        ("Exact energy", exact, ", of the same parameters without noise"),
        ("Hartree-Fock", system.hartree_fock_energy, ", the energy to beat"),
        ("Ground energy", ground, ", with other electrons than the molecule's" * is_not_fci(ground)),
        ("FCI energy", fci if is_not_fci(ground) else None, ", the lowest with the molecule's own electrons"),
        ("File's FCI", stated if is_not_fci(stated) else None, ", which is not the lowest with these electrons"),
    ):
        if energy is not None:
            lines[name] = f"{energy:.{decimals}f}{remark}"
    content: dict[str, Any] = {"energy": result.fun, "energy_stderr": result.fun_stderr, "raw_energy": result.raw_fun}
    content |= {"exact_energy": exact, "energy_error": None if task.optimum is None else result.fun - task.optimum}
    content |= {"hartree_fock_energy": system.hartree_fock_energy, "ground_energy": ground, "fci_energy": fci}
    return content | {"error": error}, lines | _error_lines(task, result, error, is_molecule=fci is not None)


def _is_corrected(result: Result) -> bool:
    return math.isfinite(result.fun) and result.raw_fun != result.fun


def _error_lines(task: Task, result: Result, state_error: float | None, *, is_molecule: bool) -> dict[str, str]:
    """The error of the energy that is reported, and that of the state, which no measurement gives."""
    if task.optimum is None:
        return {}
    origin = "hartree {} FCI" if is_molecule else "{} the ground energy"

    def described(error: float, bar: str) -> str:
        text = f"{abs(error):.3g}{bar} {origin.format('below' if error < -_ROUNDING else 'above')}"
        if not is_molecule:
            return text + f", or {abs(error) / task.unit:.3g} per site" * (task.unit != 1)
        verdict = "within" if abs(error) <= CHEMICAL_ACCURACY else "outside"
        return f"{text}, {verdict} chemical accuracy ({CHEMICAL_ACCURACY:g})"

    lines = {}
    if math.isfinite(result.fun):
        error = result.fun - task.optimum
        bar = f" +/- {result.fun_stderr:.2g}" if math.isfinite(result.fun_stderr) else ""
        is_lucky = is_molecule and abs(error) <= CHEMICAL_ACCURACY < result.fun_stderr
        lines["Energy error"] = described(error, bar) + ", but its error bar is not" * is_lucky
    if state_error is not None:
        lines["State error"] = described(state_error, "") + ", without noise"
    return lines


def _report(args: Namespace, problem: Problem, result: Result, exact: float | None, cuts: CutReader | None) -> None:
    task, operator = problem.task, problem.system.operator
    (energies, energy_lines), (cut, cut_lines) = _energies(problem, result, exact), cuts.outcome() if cuts else ({}, {})
    (setting, setting_lines), (outcome, outcome_lines) = running.setting(args), running.outcome(result)
    columns = ("shots", "jobs", "qpu_seconds", "fun", "fun_stderr")
    content = {
        "problem": task.name,
        "qubits": operator.num_qubits,
        "terms": len(operator),
        "qubit_order": problem.file and problem.file.qubit_order,
        "occupation": problem.system.occupation,
        "ansatz": problem.ansatz,
        "start": args.start,
        **setting,
        **energies,
        **cut,
        **outcome,
        "parameters": [parameter.name for parameter in task.objective.parameters],
        "x": result.x,
        "history": {name: [getattr(record, name) for record in result.history] for name in columns},
    }
    report(
        args, "vqe result", content, describe(problem, args) | setting_lines | energy_lines | cut_lines | outcome_lines
    )


def _save_circuit(path: str, problem: Problem, x: Floats) -> None:
    assert problem.circuit is not None
    bound = problem.circuit.assign_parameters(x)
    text = qasm2.dumps(with_steps(QuantumCircuit(bound.num_qubits), elementary_steps(bound)))
    deliver(text + "\n", path)


def _plot(args: Namespace, task: Task, x0: Floats, result: Result, *, is_exact: bool) -> None:
    from qshotopt.studies.plots import Mark, draw

    if is_exact:
        task = task if task.optimum is not None else replace(task, unit=1.0, metric="energy")
        metric = task.metric
        if result.ansatz is None:
            curve = exact_curve(task, x0, result)
            shots, values = curve["shots"][1:], curve["error"][1:]
        else:
            shots = np.array([record.shots for record in result.history])
            energies = exact_history(task.objective, result.ansatz, [record.x for record in result.history])
            values = (np.array(energies) - (task.optimum or 0.0)) / task.unit
    else:
        shots, values = np.array([(record.shots, record.fun) for record in result.history]).T
        metric = "energy"
    note = "Line: the state, without noise" if is_exact else "Line: as measured in each iteration"
    curves, levels = {args.optimizer: (shots, values)}, task.levels if is_exact else None
    origin, unit = (task.optimum or 0.0, task.unit) if is_exact else (0.0, 1.0)
    marks = {"reported energy": Mark(result.shots, (result.fun - origin) / unit, result.fun_stderr / unit)}
    if _is_corrected(result):
        marks["raw energy"] = Mark(result.shots, (result.raw_fun - origin) / unit)
    draw(args.plot, curves, against="shots", metric=metric, title=task.name, note=note, levels=levels, marks=marks)
