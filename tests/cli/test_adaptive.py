"""`qshotopt vqe --ansatz adaptive`, and saving circuits."""

import pytest
from qiskit import qasm2
from qiskit.quantum_info import Statevector

from qshotopt.studies.tasks import named_system


@pytest.mark.parametrize("problem", ["lih --ansatz adaptive", "h2", "maxcut:4"])
def test_the_saved_circuit_has_the_reported_exact_energy(cli, problem):
    report = cli(f"vqe {problem} --shots 2e4 --seed 1 --json --save-circuit out.qasm").json
    circuit = qasm2.load("out.qasm", custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)
    energy = Statevector(circuit).expectation_value(named_system(problem.split()[0]).operator)
    assert energy == pytest.approx(report["exact_energy"])
    assert len(report["parameters"]) == len(report["x"])


def test_the_summary_describes_the_grown_circuit(cli):
    assert "adaptive, 1 rotation and 3 CNOTs" in cli("vqe h2 --ansatz adaptive --shots 1e4 --seed 1").out
    assert "to be grown" in cli("vqe h2 --ansatz adaptive --shots 1e4 --dry-run").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("vqe tfim:4 --ansatz adaptive", "needs a molecule"),
        ("vqe h2 --ansatz adaptive:2", "drop the layers"),
        ("vqe h2 --ansatz adaptive --start classical", "drop --start classical"),
        ("vqe h2 --ansatz adaptive --optimizer adam", "Only SantaQlaus"),
        ("vqe h2 --ansatz adaptive --save-circuit missing/out.qasm", "cannot be written"),
        ("compare h2 --ansatz adaptive", "no task to compare on"),
    ],
)
def test_what_cannot_grow_is_refused(refusal, line, message):
    assert message in refusal(f"{line} --shots 1e4")
