import copy
import pickle
import sys

import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import XGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error

from qshotopt import BatchSampler, Energy, estimate_value
from qshotopt.devices import circuit_error_rate, cnot_noise, load_backend, noise_digest
from qshotopt.execution.connect import connect
from qshotopt.simulator.noise import NoiseTable
from qshotopt.simulator.unrolling import Step

# Table I of the SGLBO paper.
ONE_QUBIT = [1.775e-4, 2.179e-4, 2.005e-4, 7.687e-4, 1.581e-4]
CNOT = [8.622e-3, 7.100e-3, 1.008e-2, 7.044e-3]
READOUT = [1.58e-2, 2.27e-2, 1.51e-2, 1.044e-1, 2.48e-2]


def test_bogota_is_the_published_table():
    target = load_backend("ibmq_bogota").target
    assert set(target) == {"id", "rz", "sx", "x", "cx", "measure", "reset", "delay"}
    for name, errors in {"id": ONE_QUBIT, "sx": ONE_QUBIT, "x": ONE_QUBIT, "rz": [0] * 5, "measure": READOUT}.items():
        assert [target[name][qubit,].error for qubit in range(5)] == errors
    assert {pair: gate.error for pair, gate in target["cx"].items()} == {
        pair: error for left, error in enumerate(CNOT) for pair in [(left, left + 1), (left + 1, left)]
    }


def test_bogota_runs_with_its_noise():
    circuit = QuantumCircuit(5, 1)
    circuit.measure(3, 0)
    counts = load_backend(" IBMQ_Bogota ").run(circuit, shots=20_000, seed_simulator=1).result().get_counts()
    assert counts["1"] / 20_000 == pytest.approx(READOUT[3], abs=0.01)


def test_depolarizing_backend_needs_no_routing():
    circuit = QuantumCircuit(6)
    for qubit in range(1, 6):
        circuit.cx(0, qubit)
    backend = load_backend("depolarizing")
    assert transpile(circuit, backend, optimization_level=1).count_ops() == {"cx": 5}
    assert circuit_error_rate(circuit, backend) == pytest.approx(1 - 0.99**5)


@pytest.mark.parametrize("name", ["fake_manila", "FakeManilaV2"])
def test_fake_backends(name):
    original = pytest.importorskip("qiskit_ibm_runtime.fake_provider").FakeManilaV2().target
    target = load_backend(name).target
    for gate in ("cx", "sx", "measure"):
        for qubits, expected in original[gate].items():
            found = target[gate][qubits]
            assert (found.error, found.duration) == pytest.approx((expected.error, expected.duration))
    with pytest.raises(ValueError, match=r"Unknown fake backend 'fake_nowhere'.*fake_manila"):
        load_backend("fake_nowhere")


def test_fake_backends_name_their_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "qiskit_ibm_runtime", None)
    with pytest.raises(ValueError, match=r"qshotopt\[ibm\]"):
        load_backend("fake_manila")


@pytest.mark.parametrize(
    ("name", "message"), [("bogota", "Unknown backend 'bogota'; use .*ibmq_bogota"), ("absent.csv", "cannot be read")]
)
def test_unknown_backends(name, message):
    with pytest.raises(ValueError, match=message):
        load_backend(name)


def test_error_rate_of_a_conforming_circuit():
    circuit = QuantumCircuit(5)
    circuit.sx(3)
    circuit.rz(0.3, 3)
    circuit.cx(3, 2)
    circuit.cx(3, 2)
    circuit.measure_all()
    expected = 1 - (1 - ONE_QUBIT[3]) * (1 - CNOT[2]) ** 2
    assert circuit_error_rate(circuit, load_backend("ibmq_bogota")) == pytest.approx(expected)


def test_error_rate_of_other_circuits_and_backends():
    bell, bogota = QuantumCircuit(2), load_backend("ibmq_bogota")
    bell.h(0)
    bell.cx(0, 1)
    assert min(CNOT) < circuit_error_rate(bell, bogota) < max(CNOT) + max(ONE_QUBIT)
    assert circuit_error_rate(bell, "ibmq_bogota") == circuit_error_rate(bell, bogota)
    assert circuit_error_rate(bell, AerSimulator()) == 0
    with pytest.raises(ValueError, match="no calibrated errors"):
        circuit_error_rate(bell, AerSimulator(noise_model=cnot_noise(0.1)))
    with pytest.raises(ValueError, match="has 6 qubits"):
        circuit_error_rate(QuantumCircuit(6), bogota)


def test_a_change_to_a_loaded_backend_does_not_reach_the_next_one():
    changed = load_backend("fake_manila")
    before = noise_digest(changed.options.noise_model)
    changed.target["x"][0,].error = 0.5
    changed.options.noise_model._local_readout_errors[0,].probabilities[:] = 0.5
    changed.options.noise_model._local_quantum_errors["x"][0,].circuits[0].x(0)
    changed.options.noise_model.add_all_qubit_quantum_error(depolarizing_error(0.5, 1), "rz")

    fresh = load_backend("fake_manila")
    assert fresh.target["x"][0,].error < 0.01
    assert noise_digest(fresh.options.noise_model) == before
    flip = Step(XGate(), (0,))
    assert NoiseTable(fresh.options.noise_model).after(flip)[3, 3] > 0.99
    assert NoiseTable(changed.options.noise_model).after(flip)[3, 3] < -0.99


def test_a_calibration_file_that_has_changed_is_read_again(load):
    table = "Qubit,Readout assignment error,sx error\n0,{},0.001\n"
    assert [load(table.format(error)).target["measure"][0,].error for error in (0.01, 0.02)] == [0.01, 0.02]


def test_a_loaded_noise_model_is_pickled_as_aers_own():
    model = load_backend("fake_manila").options.noise_model
    pickled = pickle.dumps(model)
    assert b"qshotopt" not in pickled
    assert pickle.loads(pickled) == model == copy.deepcopy(model)


def test_runs_share_a_named_backend_and_leave_no_trace_in_it():
    bell = QuantumCircuit(2)
    bell.ry(Parameter("a"), 0)
    bell.cx(0, 1)

    def estimate(seed):
        return estimate_value(Energy(bell, {"XX": 1, "ZI": 1}), [1.0], 2000, backend="fake_manila", seed=seed).value

    first = estimate(1)
    backend = connect(None, "fake_manila").backend
    assert backend is connect(None, "FakeManilaV2").backend is not load_backend("fake_manila")

    for_aer = QuantumCircuit(1, 2)
    for_aer.measure(0, 0)
    for_aer.x(0)
    for_aer.measure(0, 1)
    BatchSampler(noise_model=backend.options.noise_model).run([for_aer], shots=1).result()
    assert backend.options.noise_model._local_quantum_errors["x"][0,].transfer is not None
    assert estimate(2) != first == estimate(1)


def test_a_run_sees_that_a_calibration_file_has_changed(tmp_path):
    path = tmp_path / "device.csv"
    for error in (0.01, 0.02):
        path.write_text(f"Qubit,Readout assignment error,sx error\n0,{error},0.001\n")
        assert connect(None, path).backend.target["measure"][0,].error == error
