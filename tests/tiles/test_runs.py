"""Whole runs with tiles."""

import re

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit.library import real_amplitudes
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import EstimatorV2, SamplerV2

from qshotopt import NFT, SGLBO, Adam, Energy, ReadoutCorrection, SantaQlaus, forecast
from qshotopt.cli.main import main
from tests.estimation.mitigated import CountingSampler
from tests.execution.fake_service import BACKEND, fake_service
from tests.execution.loopback import client
from tests.execution.test_billing import assert_bill_is_true, killed_at_submission
from tests.tiles.chip import HAMILTONIAN, X, ansatz, chain, energy, mean_energy, pairs

ENERGY = energy()


@pytest.mark.parametrize("method", [SantaQlaus, Adam, NFT, SGLBO])
def test_the_bill_is_what_the_device_ran(method):
    sampler = CountingSampler()
    result = method(20_000, primitive=sampler, backend=pairs(0.01, 0.01, 0.01), tiles="auto", seed=1).minimize(
        ENERGY, X
    )
    assert (result.shots, result.jobs) == (sampler.shots, sampler.jobs)
    assert 0.85 * 20_000 < result.shots <= 20_000
    assert result.fun == pytest.approx(ENERGY.exact(result.x), abs=5 * result.fun_stderr)
    assert result.fun < ENERGY.exact(X) - 0.5


def test_the_same_shots_give_a_variance_that_is_smaller_by_the_number_of_copies():
    def variance(tiles):
        optimizer = SantaQlaus(10**5, backend=pairs(*[0.01] * 4), tiles=tiles, seed=1, final_share=0.5)
        return optimizer.start(ENERGY, X).finish().fun_stderr ** 2

    assert variance(1) / variance(4) == pytest.approx(4, rel=0.05)


def test_the_final_estimate_is_made_on_the_best_copy():
    result = SantaQlaus(10**6, backend=pairs(0.1, 0.01, 0.2), tiles=3, seed=1).minimize(ENERGY, X)
    assert result.fun == pytest.approx(mean_energy([0.01])(result.x), abs=4 * result.fun_stderr)
    assert result.history[-1].fun > result.fun + 0.1


def test_auto_is_an_ordinary_run_where_only_one_copy_fits():
    runs = [SantaQlaus(5000, backend=chain([0.01] * 4), tiles=n, seed=1).minimize(ENERGY, X) for n in (1, "auto")]
    assert runs[0].x.tolist() == runs[1].x.tolist()


def test_a_resumed_run_ends_where_a_whole_one_does(tmp_path):
    options = {"backend": pairs(0.01, 0.02, 0.015), "tiles": "auto", "seed": 1, "mitigation": ReadoutCorrection()}
    whole = SantaQlaus(10**5, **options).minimize(ENERGY, X)
    first = SantaQlaus(10**5, checkpoint=tmp_path / "run.json", **options)
    first.hook = lambda record: 1 / (record.iteration - 4)
    with pytest.raises(ZeroDivisionError):
        first.minimize(ENERGY, X)
    with pytest.raises(ValueError, match="tiles"):
        SantaQlaus(10**5, checkpoint=tmp_path / "run.json", **options | {"tiles": 2}).minimize(ENERGY, X)
    resumed = SantaQlaus(10**5, checkpoint=tmp_path / "run.json", **options).minimize(ENERGY, X)
    assert (resumed.x.tolist(), resumed.fun, resumed.shots) == (whole.x.tolist(), whole.fun, whole.shots)


def measured_qubits(job):
    circuits = [item.circuit for item in job.program.items]
    return {c.find_bit(step.qubits[0]).index for c in circuits for step in c.data if step.name == "measure"}


@pytest.mark.parametrize(
    ("device", "primitive", "mitigation", "copies"),
    [("FakeGuadalupeV2", SamplerV2, ReadoutCorrection(), 3), ("FakeManilaV2", EstimatorV2, None, 2)],
)
def test_through_the_runtime_client(device, primitive, mitigation, copies):
    with fake_service(device) as ibm:
        options = {"primitive": primitive(mode=ibm.backend), "mitigation": mitigation, "tiles": "auto", "seed": 1}
        optimizer = SantaQlaus(qpu_seconds=25, final_share=0.1, **options)  # The default leaves the search 4 steps.
        expected = forecast(optimizer, ENERGY, X)
        assert not ibm.jobs
        result = optimizer.minimize(ENERGY, X)
        assert_bill_is_true(result, ibm)
        assert len(measured_qubits(ibm.jobs[0])) >= 2 * copies
    assert 20 < result.qpu_seconds <= 25
    assert (expected.shots, expected.jobs) == (pytest.approx(result.shots, rel=0.2), pytest.approx(result.jobs, abs=1))
    assert result.fun == pytest.approx(ENERGY.exact(result.x), abs=5 * result.fun_stderr)
    assert result.fun < ENERGY.exact(X) - 0.5


def test_after_a_recalibration_the_job_in_flight_is_used_and_the_copies_move(tmp_path):
    options = {"tiles": 2, "seed": 1, "max_iterations": 3, "checkpoint": tmp_path / "run.json"}
    with fake_service("FakeGuadalupeV2") as ibm:
        with killed_at_submission(2, accepted=True), pytest.raises(KeyboardInterrupt):
            Adam(10**5, backend=ibm.backend, **options).minimize(ENERGY, X)
        ibm.recalibrate(before := measured_qubits(ibm.jobs[-1]), 10)
        with client(ibm.url) as service:
            result = Adam(10**5, backend=service.backend(BACKEND), **options).minimize(ENERGY, X)
        assert_bill_is_true(result, ibm)
        assert result.jobs == result.nit + 1 and not measured_qubits(ibm.jobs[2]) & before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tiles": "auto"}, "none was given"),
        ({"tiles": 2, "backend": "depolarizing"}, "depolarizing.* has no coupling map"),
        ({"tiles": 3, "backend": "ibmq_bogota"}, "tiles=3 does not fit: .* has room for 2 copies"),
    ],
)
def test_tiles_that_cannot_be_had(options, message):
    with pytest.raises(ValueError, match=message):
        SantaQlaus(10**4, **options).minimize(ENERGY)


def test_a_circuit_that_the_user_has_placed_is_refused():
    backend = pairs(0.01, 0.01)
    placed = Energy(transpile(ansatz(), backend, initial_layout=[3, 4]), HAMILTONIAN)
    with pytest.raises(ValueError, match="already transpiled"):
        SantaQlaus(10**4, backend=backend, tiles="auto").minimize(placed)


def test_a_simulator_is_not_handed_a_state_vector_of_all_copies():
    optimizer = SantaQlaus(10**4, primitive=AerSampler(), backend=chain([0.01] * 40), tiles="auto")
    with pytest.raises(ValueError, match="8 copies as one circuit of 32 qubits"):
        optimizer.minimize(Energy(real_amplitudes(4), "ZZZZ"), np.zeros(16))


def test_the_log_names_the_qubits(caplog):
    with caplog.at_level("INFO", "qshotopt"):
        SantaQlaus(10**4, backend=pairs(0.02, 0.01), tiles=2).start(ENERGY, X)
    assert re.search(r"2 copies, on the qubits \[\([34], [34]\), \([01], [01]\)\]", caplog.text)


def test_the_command(capsys):
    assert not main(["vqe", "tfim:2", "--backend", "ibmq_bogota", "--tiles", "2", "--shots", "1e4"])
    assert "tiles: 2" in capsys.readouterr().out
