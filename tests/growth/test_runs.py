"""Whole runs on an AdaptiveEnergy, as a user makes them."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import Clifford, SparsePauliOp

from qshotopt import NFT, Adam, AdaptiveEnergy, Energy, SantaQlaus
from qshotopt.objectives.adaptive import exact_history
from qshotopt.studies.molecules import molecule

H2 = molecule("h2")
H4 = molecule("h4")
LIH = molecule("lih")


def adaptive(system, **options):
    return AdaptiveEnergy(system.operator, system.occupation, **options)


def error(result, system):
    return Energy(result.ansatz, system.operator).exact(result.x) - system.fci_energy


@pytest.fixture(scope="module")
def grown():
    return SantaQlaus(10**6, seed=1).minimize(adaptive(H4))


def test_a_short_circuit_comes_near_fci_under_one_budget(grown):
    assert 0 < error(grown, H4) < 0.003  # Hartree-Fock is at 0.068.
    assert grown.ansatz.num_qubits == 8
    assert grown.ansatz.count_ops()["cx"] < 60
    assert abs(grown.fun - H4.fci_energy - error(grown, H4)) < 4 * grown.fun_stderr
    assert 0.99e6 < grown.shots <= 10**6
    assert grown.stages == ("grow", "final estimate")
    assert not grown.cautions
    assert np.isfinite([record.fun for record in grown.history]).all()


def test_each_record_can_be_scored_with_the_circuit_of_its_time(grown):
    errors = np.subtract(exact_history(adaptive(H4), grown.ansatz, [each.x for each in grown.history]), H4.fci_energy)
    assert errors[0] > 0.03
    assert errors[-1] == pytest.approx(error(grown, H4))


@pytest.mark.parametrize("budget", [{"shot_budget": 300}, {"qpu_seconds": 10}])
def test_a_tiny_budget_does_no_harm(budget):
    errors = [error(SantaQlaus(**budget, seed=seed).minimize(adaptive(LIH)), LIH) for seed in range(5)]
    assert max(errors) < 0.025 and np.median(errors) < 0.015  # Hartree-Fock is at 0.019.


def test_another_run_goes_on_from_the_circuit(grown):
    again = adaptive(H4, ansatz=grown.ansatz)
    assert again.exact(grown.x) - H4.fci_energy == pytest.approx(error(grown, H4))
    assert error(SantaQlaus(10**5, seed=2).minimize(again, grown.x), H4) < 0.006


def test_the_mapping_the_order_of_spins_and_the_units_do_not_matter():
    encoder = QuantumCircuit(6)
    for qubit in range(5):
        encoder.cx(qubit, qubit + 1)
    blocked = LIH.operator.apply_layout([0, 3, 1, 4, 2, 5])
    parity = SparsePauliOp(blocked.paulis.evolve(Clifford(encoder), frame="s"), 1e-4 * blocked.coeffs)
    result = SantaQlaus(10**5, seed=0).minimize(AdaptiveEnergy(parity, "111000"))
    assert 1e4 * Energy(result.ansatz, parity).exact(result.x) == pytest.approx(LIH.fci_energy, abs=1e-3)


def test_an_ion_keeps_its_electrons():
    """This potential binds further electrons by far, and leaves the energy of four as it is."""
    gained = SparsePauliOp.from_sparse_list([("Z", [qubit], -0.5) for qubit in range(8)], 8)
    result = SantaQlaus(10**6, seed=0).minimize(AdaptiveEnergy(H4.operator - 2 * gained, H4.occupation))
    assert Energy(result.ansatz, (gained @ gained).simplify()).exact(result.x) < 0.01
    assert error(result, H4) < 0.01


def test_distant_molecules_grow_side_by_side():
    """The second one's slope does not depend on the register, so choosing it takes no shot."""
    pair = H2.operator.apply_layout(range(4), 8) + H2.operator.apply_layout(range(4, 8), 8)
    result = SantaQlaus(10**5, seed=0).minimize(AdaptiveEnergy(pair, 2 * H2.occupation))
    assert Energy(result.ansatz, pair).exact(result.x) == pytest.approx(2 * H2.fci_energy, abs=1e-3)


REAL_STRINGS = [label for label in map("".join, product("IXYZ", repeat=3)) if label.count("Y") % 2 == 0]


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.dictionaries(st.sampled_from(REAL_STRINGS), st.sampled_from([-1.0, -0.2, 0.3, 1.0]), max_size=6))
def test_any_real_observable_ends_below_its_reference(terms):
    operator = SparsePauliOp.from_list([*terms.items(), ("IXX", 0.45)])
    result = SantaQlaus(10_000, seed=0).minimize(AdaptiveEnergy(operator, "000"))
    assert Energy(result.ansatz, operator).exact(result.x) < operator.to_matrix()[0, 0].real


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path):
    def interrupt(record):
        if record.iteration == 5:
            raise KeyboardInterrupt

    whole = SantaQlaus(30_000, seed=3).minimize(adaptive(LIH))
    broken = SantaQlaus(30_000, seed=3, checkpoint=tmp_path / "run.json", hook=interrupt)
    with pytest.raises(KeyboardInterrupt):
        broken.minimize(adaptive(LIH))
    assert error(broken.last_result, LIH) < 0.01  # Hartree-Fock is at 0.019.
    with pytest.raises(ValueError, match="another run"):
        broken.minimize(AdaptiveEnergy(LIH.operator + SparsePauliOp("ZIIIII", 1e-3), LIH.occupation))
    resumed = SantaQlaus(30_000, seed=3, checkpoint=tmp_path / "run.json").minimize(adaptive(LIH))
    assert (resumed.x.tolist(), resumed.fun, resumed.shots) == (whole.x.tolist(), whole.fun, whole.shots)


def test_a_raised_cap_grows_the_circuit_further(tmp_path):
    first, second = (
        SantaQlaus(shots, seed=0, checkpoint=tmp_path / "run.json").minimize(adaptive(H4)) for shots in (3000, 10**6)
    )
    assert len(second.x) > len(first.x)
    assert error(second, H4) < 0.006 < error(first, H4)


def test_a_target_ends_the_run_early():
    result = SantaQlaus(10**8, target_stderr=0.003, seed=0).minimize(adaptive(LIH))
    assert result.fun_stderr <= 0.003
    assert error(result, LIH) < 0.006
    assert result.shots < 10**7


def test_an_estimator_serves_too():
    result = SantaQlaus(10**4, primitive=StatevectorEstimator(), seed=0).minimize(adaptive(H2))
    assert error(result, H2) < 0.003  # Hartree-Fock is at 0.02.


def test_tiles_and_mitigation_report_an_energy_near_fci():
    result = SantaQlaus(qpu_seconds=60, backend="fake_guadalupe", tiles=2, mitigation="auto", seed=0).minimize(
        adaptive(H2)
    )
    assert error(result, H2) < 0.002
    assert abs(result.fun - H2.fci_energy) < 0.002 + 4 * result.fun_stderr < result.raw_fun - H2.fci_energy


def test_a_device_gets_no_cnot_that_costs_more_than_it_brings():
    """Without noise these shots buy eight rotations, and H4's register has only five qubits."""
    result = SantaQlaus(qpu_seconds=150, backend="fake_manila", seed=0).minimize(adaptive(H4))
    assert result.qpu_seconds <= 150
    assert len(result.x) <= 6
    assert error(result, H4) < 0.03
    assert any("too noisy on this device" in caution for caution in result.cautions)


@pytest.mark.parametrize("optimizer", [Adam(10**4), NFT(10**4), SantaQlaus.paper(10**4), SantaQlaus(10**4, friction=1)])
def test_other_optimizers_refuse_before_any_shot(optimizer):
    with pytest.raises(ValueError, match="Only SantaQlaus"):
        optimizer.minimize(adaptive(LIH))
    assert optimizer.bill.shots == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AdaptiveEnergy("XX", [1]), "2 zeros and ones"),
        (lambda: AdaptiveEnergy({"XX": 1, "YY": 1, "ZI": 1}, [0, 0]), "eigenstate"),
        (lambda: AdaptiveEnergy("ZZ", [0, 1]), "eigenstate"),
        (lambda: AdaptiveEnergy({"XY": 1, "XX": 1}, [0, 1]), "XY is imaginary"),
        (lambda: AdaptiveEnergy("X" * 63, [0] * 63), "at most 62"),
        (lambda: AdaptiveEnergy("XX", [0, 1], ansatz=real_amplitudes(2)), "Result.ansatz"),
        (lambda: adaptive(LIH).exact([0.1]), "ansatz=result.ansatz"),
        (lambda: SantaQlaus(10**4).minimize(adaptive(LIH), bounds=[(-1, 1)]), "no bounds"),
        (lambda: SantaQlaus(10**4, suffix_average=0.1).minimize(adaptive(LIH)), "suffix_average"),
        (lambda: SantaQlaus(5).minimize(adaptive(LIH)), "Raise the budget"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
