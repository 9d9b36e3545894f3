"""The designs of `ReferenceCorrection`, against exact state vectors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector, random_clifford, random_pauli_list

from qshotopt import Energy, load_backend, task
from qshotopt.estimation.circuits import Circuits
from qshotopt.estimation.measurement.terms import paulis_of
from qshotopt.estimation.mitigation.channel import open_channel
from qshotopt.estimation.mitigation.clifford.anchor import Anchor, with_clifford_points
from qshotopt.estimation.mitigation.clifford.calibrator import Calibrator
from qshotopt.estimation.mitigation.clifford.mirrors import choose_mirrors
from qshotopt.execution.connect import connect
from qshotopt.objectives.objective import definition_of

SEEDS = st.integers(0, 2**32 - 1)
QUICK = settings(max_examples=12, deadline=None, derandomize=True)


def random_energy(rng, *, fixed_angle=0.0):
    """Rotations about all axes, some with shared parameters, between random Cliffords."""
    circuit = QuantumCircuit(3)
    for parameter in ParameterVector("t", 4):
        circuit.compose(random_clifford(3, seed=rng).to_circuit(), inplace=True)
        getattr(circuit, rng.choice(["rx", "ry", "rz"]))(parameter, int(rng.integers(3)))
        circuit.rzz(parameter * rng.choice([-0.5, 2]), 0, 2)
        circuit.ry(fixed_angle, 1)
    return Energy(circuit, SparsePauliOp(random_pauli_list(3, 20, seed=rng, phase=False), rng.normal(size=20)))


def term_values(model, angles):
    circuit = QuantumCircuit(model.template.num_qubits)
    angle_at = dict(zip(model.template.slot_steps, angles, strict=True))
    for index, (operation, qubits, _) in enumerate(model.template.steps):
        circuit.append(operation.base_class(angle_at[index]) if index in angle_at else operation, qubits)
    state = Statevector(circuit)
    return np.array([state.expectation_value(pauli).real for pauli in paulis_of(model.terms.axes)])


def calibrator_of(energy):
    model = definition_of(energy).model
    return Calibrator(Circuits(model, model.bases, open_channel(connect(None, None))))


@QUICK
@given(SEEDS, st.sampled_from([0.0, 0.5]))
def test_a_mirror_changes_only_the_signs_of_the_terms(seed, turn_chance):
    rng = np.random.default_rng(seed)
    model = definition_of(random_energy(rng)).model
    angles = rng.uniform(-4, 4, len(model.template.slot_steps))
    anchor = Anchor(model, angles)
    mirrors = choose_mirrors(anchor, model.coefficients.sizes, 4, turn_chance, rng)
    values = [term_values(model, each) for each in mirrors.angles(anchor, anchor.offsets)]
    assert len(values) == 4
    np.testing.assert_allclose(values, mirrors.signs * term_values(model, angles), atol=1e-12)
    np.testing.assert_allclose(anchor.values, term_values(model, anchor.angles), atol=1e-12)


@QUICK
@given(SEEDS, st.sampled_from([0.0, 0.05, 3.0]), st.sampled_from([0.0, 0.3]))
def test_without_noise_a_calibration_gives_the_energy_and_dampings_of_1(seed, spread, fixed_angle):
    rng = np.random.default_rng(seed)
    energy = random_energy(rng, fixed_angle=fixed_angle)
    x = rng.uniform(-spread, spread, 4)
    calibrator = calibrator_of(energy)
    calibration = calibrator.design(x, 4000)
    values = np.array([term_values(calibrator.survey.circuits.model, angles) for angles in calibration.angles])
    np.testing.assert_allclose(np.einsum("pgt,pt->g", calibration.dampings, values), 1)
    rest = np.einsum("pgt,pt->", calibration.rests, values)
    assert calibrator.constant + calibration.known + rest == pytest.approx(energy.exact(x))


def test_rotations_that_the_transpiler_leaves_are_seen_to_cancel():
    molecule = task("h2").objective
    circuit = QuantumCircuit(4)
    circuit.x([0, 1])
    for parameter in ParameterVector("t", 2):
        circuit.compose(random_clifford(4, seed=1).to_circuit(), inplace=True)
        circuit.ry(parameter, 0)
    placed = transpile(circuit, load_backend("fake_brisbane"), optimization_level=2, seed_transpiler=1)
    angles = [float(item.params[0]) for item in placed.data if item.name == "rz" and not item.is_parameterized()]
    assert np.abs(np.sin(2 * np.array(angles))).max() > 0.1
    terms = SparsePauliOp(paulis_of(definition_of(molecule).model.terms.axes))
    model = definition_of(Energy(placed, terms)).model
    assert with_clifford_points(model)[0] is model
    plain = definition_of(Energy(circuit, terms)).model
    found = [Anchor(each, each.template.angles(np.full((1, 2), 0.1))[0]) for each in (model, plain)]
    assert sorted(found[0].values) == sorted(found[1].values)


def test_paths_are_found_at_a_width_beyond_simulation():
    width = 70
    chain = SparsePauliOp.from_sparse_list([("ZZ", [k, k + 1], 1.0) for k in range(width - 1)], width)
    energy = Energy(efficient_su2(width, reps=2, entanglement="pairwise"), chain)
    calibration = calibrator_of(energy).design(np.random.default_rng(0).uniform(-3, 3, 6 * width), 5000)
    assert np.count_nonzero(calibration.dampings.any(axis=(1, 2))) >= 32  # Of 42.
    np.testing.assert_allclose(np.abs(calibration.dampings).sum(axis=(0, 2)), 1)
