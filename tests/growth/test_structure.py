"""Registers, rotations on couplers, and charges, against Qiskit's own operators."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap, Target

from qshotopt.estimation.growth.charges import conserved_charges, squared
from qshotopt.estimation.growth.couplers import Couplers
from qshotopt.estimation.growth.pool import Pool
from qshotopt.estimation.growth.register import Register
from qshotopt.estimation.growth.rotations import Rotation, Shape
from qshotopt.estimation.growth.strings import Strings
from qshotopt.studies.molecules import molecule

H4 = molecule("h4")
REFERENCE = 0b1111
HAMILTONIAN = Strings.of(H4.operator, REFERENCE)
LINE = Target.from_configuration(["cz", "rz", "sx"], coupling_map=CouplingMap.from_line(9))


def shape_of(flips):
    shape = Shape()
    for mask in flips:
        shape = shape.extended(Rotation(mask, mask))
    return shape


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 255), min_size=1, max_size=9), st.sampled_from([None, LINE]))
def test_the_register_has_the_energy_of_the_wide_circuit(flips, target):
    shape = shape_of(flips)
    x = np.random.default_rng(0).uniform(-2, 2, len(flips))
    circuit = shape.circuit(Couplers.on(target, 8)).assign_parameters(x)
    narrow = Statevector(circuit).expectation_value(shape.register.restricted(HAMILTONIAN).operator(len(shape.masks)))
    wide = Statevector(shape.register.encoded(circuit, H4.occupation)).expectation_value(H4.operator)
    assert narrow == pytest.approx(wide)


def test_on_a_line_the_same_state_takes_cnots_between_neighbours_only():
    shape = shape_of([1, 2, 4, 8, 16, 0b10001, 0b10101, 0b01011, 0b11110])
    x = np.linspace(0.3, 2, 9)
    line = Couplers.on(LINE, 8)
    circuit = shape.circuit(line)
    pairs = {frozenset(item.qubits) for item in circuit.data if item.name == "cx"}
    assert len(pairs) == 4
    assert max(sum(qubit in pair for pair in pairs) for qubit in circuit.qubits) == 2
    assert circuit.count_ops()["cx"] == shape.cnots(line) > shape.cnots(Couplers(8)) == 16
    free = shape.circuit(Couplers(8))
    assert Statevector(circuit.assign_parameters(x)).equiv(Statevector(free.assign_parameters(x)))


def test_a_qubit_leaves_with_the_last_rotation_that_flips_it():
    assert shape_of([3, 12, 48, 15]).only([0, 1, 3]).masks == (3, 12)


@pytest.mark.parametrize("mapping", ["jordan_wigner", "parity"])
def test_the_charges_count_the_electrons_of_each_spin(mapping):
    encoder = QuantumCircuit(8)
    for qubit in range(7 if mapping == "parity" else 0):
        encoder.cx(qubit, qubit + 1)

    def encoded(filled):
        return int(Statevector.from_int(filled, 256).evolve(encoder).probabilities().argmax())

    operator = SparsePauliOp(H4.operator.paulis.evolve(Clifford(encoder), frame="s"), H4.operator.coeffs)
    charges = conserved_charges(Strings.of(operator, encoded(REFERENCE)), 8)
    penalty = Strings.joined([squared(charge) for charge in charges]).operator(8).to_matrix().diagonal().real
    for filled in range(0, 256, 7):
        expected = ((filled & 0x55).bit_count() - 2) ** 2 + ((filled & 0xAA).bit_count() - 2) ** 2
        assert penalty[encoded(filled) ^ encoded(REFERENCE)] == pytest.approx(expected)


def test_a_spin_chain_in_a_field_has_no_charge():
    assert conserved_charges(Strings.of(SparsePauliOp(["ZZI", "IZZ", "XII", "IXI", "IIX"]), 0), 3) == []


@pytest.mark.parametrize("potential", [-3.0, 2.0])
def test_the_penalty_puts_the_other_electron_counts_of_an_ion_above_its_own(potential):
    gained = SparsePauliOp.from_sparse_list([("Z", [qubit], -0.5) for qubit in range(8)], 8)
    pool = Pool(Strings.of(H4.operator + potential * gained, REFERENCE), H4.occupation)
    reachable = Register.spanning(pool.flips.tolist())
    plain, guided = (
        np.linalg.eigvalsh(reachable.restricted(each).operator(reachable.width).to_matrix())[0]
        for each in (pool.hamiltonian, pool.guide)
    )
    assert plain < H4.fci_energy - 1
    assert guided == pytest.approx(H4.fci_energy)
