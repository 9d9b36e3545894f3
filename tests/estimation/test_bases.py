"""Groups of terms, and the circuits in which they are read."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import Operator, PauliList, SparsePauliOp, random_clifford

from qshotopt import task
from qshotopt.estimation.measurement.bases import Bases
from qshotopt.estimation.measurement.diagonalizing import diagonalizing_circuit
from qshotopt.estimation.measurement.terms import axes_of, decompose, paulis_of
from qshotopt.estimation.scheme import Scheme
from qshotopt.objectives.objective import definition_of
from tests.estimation.statistics import assert_honest, repeat


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 10**6))
def test_any_commuting_strings_are_diagonalized(width, count, seed):
    strings = PauliList(random_clifford(width, seed=seed).to_labels(mode="S")[:count])
    circuit = diagonalizing_circuit(axes_of(strings))
    assert not strings.evolve(circuit, frame="s").x.any()
    assert circuit.num_nonlocal_gates() <= width * (width - 1) // 2


@pytest.mark.parametrize(
    ("labels", "cnots"),
    [(["XZI", "XIY"], 0), (["XX", "YY", "ZZ"], 1), (["XXYY", "YYXX", "XYYX", "YXXY"], 2)],
)
def test_diagonalizing_circuits_are_short(labels, cnots):
    assert diagonalizing_circuit(axes_of(PauliList(labels))).num_nonlocal_gates() == cnots


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sets(st.text("IXYZ", min_size=3, max_size=3), min_size=2, max_size=15), st.booleans())
def test_each_entry_reads_its_term(labels, overlap):
    terms, _ = decompose([SparsePauliOp(sorted(labels))])
    bases = Bases(terms, np.linspace(1, 2, len(terms.axes)), overlap=overlap, kind="commuting").widened()
    assert bases.weights.sum(axis=0) == pytest.approx(1)
    strings = terms.axes[:, bases.qubits]
    for basis, members in enumerate(bases.members):
        if basis not in bases.entanglers:
            assert ((strings[members] == bases.axes[basis]) | (strings[members] == 0)).all()
            continue
        turn = Operator(bases.entanglers[basis])
        for term, diagonal in zip(paulis_of(strings[members]), bases.diagonal_operators(basis), strict=True):
            assert turn.adjoint() @ Operator(diagonal) @ turn == Operator(term)


def test_a_molecule_needs_far_fewer_commuting_bases():
    model = definition_of(task("h4").objective).model
    assert len(Bases(model.terms, model.coefficients.sizes, kind="commuting").axes) < len(model.bases.axes) / 4


def test_gradients_in_commuting_bases_are_honest():
    h2 = task("h2").objective
    x = np.linspace(0.2, 0.9, h2.num_parameters)
    assert_honest(repeat(h2, x, 20, 300, scheme=Scheme(overlap=True, bases="commuting")), h2.exact, x)
