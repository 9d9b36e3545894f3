"""`ReferenceCorrection` and `"auto"`, under noise that they are not told of."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import BackendEstimatorV2, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, coherent_unitary_error, depolarizing_error
from qiskit_algorithms import VQE, SamplingVQE
from scipy.linalg import expm
from scipy.optimize import minimize

from qshotopt import (
    BatchSampler,
    CVaR,
    Energy,
    ReadoutCorrection,
    ReferenceCorrection,
    SantaQlaus,
    cnot_noise,
    estimate_gradient,
    estimate_value,
    task,
)
from qshotopt.studies.ansatzes import named_ansatz
from qshotopt.studies.molecules import molecule
from tests.estimation.mitigated import CountingSampler, X, energy
from tests.execution.fake_service import fake_service
from tests.tiles import chip

REFERENCE = ReferenceCorrection()
H2 = molecule("h2")
H2_ANSATZ = named_ansatz("excitations", H2.operator, H2.occupation).circuit
H2_X = np.array([0.2, 0.05, -0.04])


def noise(kind):
    turn = SparsePauliOp(["ZZ", "XZ", "IY"], [0.6, 0.7, 0.4]).to_matrix()
    errors = {
        "depolarizing": depolarizing_error(0.01, 2),
        "coherent": coherent_unitary_error(expm(-0.02j * turn)),
        "relaxing": amplitude_damping_error(0.006).tensor(amplitude_damping_error(0.006)),
    }
    model = NoiseModel()
    model.add_all_qubit_quantum_error(errors[kind], "cx")
    model.add_all_qubit_readout_error([[0.99, 0.01], [0.05, 0.95]])
    return model


def noisy(kind="depolarizing"):
    return BatchSampler(noise_model=noise(kind))


@pytest.mark.parametrize("kind", ["depolarizing", "coherent", "relaxing"])
def test_a_molecule_is_corrected_to_a_fraction_of_chemical_accuracy(kind):
    objective = task("h3+").objective
    x = np.array([0.17, 0.02, -0.03, 0.15, 0.04, -0.02, 0.01, 0.03])
    found = estimate_value(objective, x, 1e9, primitive=noisy(kind), mitigation=REFERENCE, seed=1)
    plain = estimate_value(objective, x, 1e7, primitive=noisy(kind), seed=1)
    assert abs(found.value - objective.exact(x)) < min(0.001, 4 * found.stderr)
    assert plain.value - objective.exact(x) > 0.1
    assert found.raw_value == pytest.approx(plain.value, abs=0.005)
    assert not found.cautions


@pytest.mark.parametrize("kind", ["depolarizing", "coherent", "relaxing"])
@pytest.mark.parametrize("name", ["chain", "fixed rotations"])
def test_far_from_any_clifford_point_most_of_the_bias_goes(name, kind):
    objective = task("tfim:4", ansatz="real_amplitudes:2").objective if name == "chain" else energy()
    x = minimize(objective.exact, np.full(objective.num_parameters, 0.7), tol=0.1).x
    found = estimate_value(objective, x, 1e9, primitive=noisy(kind), mitigation="auto", seed=1)
    error = abs(found.value - objective.exact(x))
    assert error < min(abs(found.raw_value - objective.exact(x)) / 5, 3 * found.stderr)


@pytest.mark.parametrize(("objective", "x"), [(Energy(H2_ANSATZ, H2.operator), H2_X), (energy(), X + 1)])
def test_the_error_bar_is_the_spread_of_the_values(objective, x):
    options = {"primitive": noisy(), "mitigation": REFERENCE}
    found = [estimate_value(objective, x, 6000, seed=seed, **options) for seed in range(60)]
    scores = np.array([(each.value - objective.exact(x)) / each.stderr for each in found])
    assert abs(scores.mean()) < 0.5
    assert 0.68 < scores.std() < 1.32


def test_it_answers_to_the_device_and_not_to_the_circuit_on_paper():
    class Slipping(BatchSampler):
        """Doubles the small angles, which only the wanted point has."""

        def run(self, pubs, *, shots=None):
            return super().run([(c, np.where(abs(v) < 0.5, 2 * v, v), n) for c, v, n in pubs], shots=shots)

    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("a"), 0)
    circuit.cx(0, 1)
    objective = Energy(circuit, {"ZI": 1.0, "XX": 1.0})
    found = estimate_value(objective, [0.2], 1e5, primitive=Slipping(), mitigation=REFERENCE, seed=1)
    assert found.value == pytest.approx(objective.exact([0.4]), abs=4 * found.stderr)
    assert found.stderr < 0.01


def test_post_selection_lowers_the_error_bar(monkeypatch):
    def stderr():
        return estimate_value(task("h2").objective, H2_X, 1e6, primitive=noisy(), mitigation=REFERENCE, seed=1).stderr

    selected = stderr()
    monkeypatch.setattr("qshotopt.estimation.mitigation.clifford.calibrator.find_selection", lambda *_: None)
    assert selected < 0.9 * stderr()


def test_without_signal_there_is_a_caution_and_no_error_bar():
    options = {"primitive": BatchSampler(noise_model=cnot_noise(0.3)), "mitigation": "auto", "seed": 1}
    found = estimate_value(task("h2").objective, H2_X, 1e6, **options)
    assert (found.value, found.stderr) == (found.raw_value, np.inf)
    assert "Too little signal" in found.cautions[0]


def test_a_checkpoint_keeps_an_unknown_error_as_plain_json(tmp_path):
    options = {"primitive": BatchSampler(noise_model=cnot_noise(0.3)), "mitigation": "auto", "seed": 1}
    optimizer = SantaQlaus(10_000, checkpoint=tmp_path / "run.json", **options)
    optimizer.minimize(task("h2").objective, H2_X)
    json.loads((tmp_path / "run.json").read_text(), parse_constant=pytest.fail)
    again = SantaQlaus(10_000, checkpoint=tmp_path / "run.json", **options).minimize(task("h2").objective, H2_X)
    assert again.fun_stderr == np.inf


def test_a_target_is_reached_and_not_overshot():
    options = {"primitive": noisy(), "mitigation": REFERENCE, "seed": 1}
    found = estimate_value(task("h2").objective, H2_X, 1e9, target_stderr=0.001, **options)
    assert 0.0008 < found.stderr <= 0.001
    assert abs(found.value - task("h2").objective.exact(H2_X)) < 0.004


def test_a_target_below_the_doubt_about_the_correction_is_given_up_early():
    options = {"primitive": noisy(), "mitigation": REFERENCE, "target_stderr": 1e-4, "seed": 1}
    found = estimate_value(energy(), X + 1, 1e12, **options)
    run = SantaQlaus(10**12, max_iterations=1, **options).minimize(energy(), X + 1)
    assert found.shots < 1e8
    assert all("More shots cannot" in each.cautions[-1] for each in (found, run))


def test_it_goes_with_other_methods_and_with_commuting_bases():
    objective = task("h2").objective
    options = {"primitive": noisy(), "mitigation": [REFERENCE, ReadoutCorrection()], "bases": "commuting"}
    found = estimate_value(objective, H2_X, 1e8, seed=1, **options)
    assert abs(found.value - objective.exact(H2_X)) < 0.001


def test_an_estimator_serves():
    estimator = BackendEstimatorV2(backend=AerSimulator(noise_model=cnot_noise(0.1), method="density_matrix"))
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("a"), 0)
    circuit.cx(0, 1)
    objective = Energy(circuit, {"ZI": -1.0, "IZ": -1.0, "XX": -0.5})
    found = estimate_value(objective, [0.3], 20_000, primitive=estimator, mitigation="auto", seed=1)
    assert abs(found.value - objective.exact([0.3])) < 4 * found.stderr < 0.12
    assert found.raw_value - objective.exact([0.3]) > 0.12


def test_stock_vqe_reports_the_corrected_value_with_a_true_bill():
    sampler = CountingSampler(noise_model=noise("depolarizing"))
    optimizer = SantaQlaus(200_000, primitive=sampler, mitigation="auto", seed=1)
    found = VQE(None, H2_ANSATZ, optimizer, initial_point=np.zeros(3)).compute_minimum_eigenvalue(H2.operator)
    result = found.optimizer_result
    assert abs(found.eigenvalue - Energy(H2_ANSATZ, H2.operator).exact(result.x)) < 4 * result.fun_stderr < 0.03
    assert result.raw_fun - result.fun > 0.2
    assert (result.shots, result.jobs) == (sampler.shots, sampler.jobs)
    assert result.shots <= 200_000


def test_scipy_reports_it_too():
    objective = task("h2").objective
    optimizer = SantaQlaus(10**6, backend="ibmq_bogota", mitigation="auto", seed=1)
    result = minimize(objective, np.zeros(3), method=optimizer)
    assert abs(result.fun - objective.exact(result.x)) < 4 * result.fun_stderr < 0.01


def test_auto_keeps_noise_from_moving_the_minimum():
    def error(mitigation, seed):
        optimizer = SantaQlaus(10**6, backend="ibmq_bogota", mitigation=mitigation, final_share=0.1, seed=seed)
        return problem.objective.exact(optimizer.minimize(problem.objective, np.zeros(3)).x) - problem.optimum

    problem = task("h2")
    assert error(REFERENCE, 1) > 0.001
    assert np.median([error("auto", seed) for seed in range(3)]) < 0.0005


@pytest.mark.parametrize("primitive", ["SamplerV2", "EstimatorV2"])
def test_the_real_client_runs_it_with_a_true_bill(primitive):
    objective = Energy(real_amplitudes(2, reps=1), {"ZI": -1.0, "IZ": -1.0, "XX": -0.4})
    with fake_service() as ibm:
        client = getattr(pytest.importorskip("qiskit_ibm_runtime"), primitive)(mode=ibm.backend)
        optimizer = SantaQlaus(30_000, primitive=client, mitigation="auto", seed=1)
        result = optimizer.minimize(objective, np.zeros(4))
        assert (result.shots, result.jobs) == (ibm.shots, len(ibm.jobs))
    assert result.shots <= 30_000
    assert abs(result.fun - objective.exact(result.x)) < 4 * result.fun_stderr < 0.3
    assert result.raw_fun != result.fun


def test_a_sampling_host_gets_the_counts_of_the_answer_itself():
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("a"), 0)
    circuit.cx(0, 1)
    optimizer = SantaQlaus(20_000, primitive=noisy(), mitigation="auto", seed=1)
    host = SamplingVQE(StatevectorSampler(), circuit, optimizer, initial_point=[2.0])
    found = host.compute_minimum_eigenvalue(SparsePauliOp(["ZI", "IZ"]))
    assert found.eigenvalue == pytest.approx(-2, abs=0.08)
    assert found.best_measurement["bitstring"] == "11"


def test_every_tile_counts_and_their_differences_cancel():
    objective = task("h2").objective
    options = {"backend": "fake_fez", "mitigation": "auto", "max_iterations": 1, "final_share": 0.9, "seed": 1}
    alone, tiled = (SantaQlaus(10**6, tiles=tiles, **options).minimize(objective, H2_X) for tiles in (1, 8))
    assert tiled.fun_stderr < 0.5 * alone.fun_stderr
    assert abs(tiled.fun - objective.exact(tiled.x)) < 4 * tiled.fun_stderr


def test_on_an_estimator_unlike_tiles_do_not_widen_the_error_bar():
    backend = chip.pairs(0.01, 0.2)
    objective = Energy(chip.ansatz(), {"ZI": -1.0, "IZ": -1.0, "XX": -0.3})
    options = {"mitigation": REFERENCE, "tiles": 2, "max_iterations": 1, "final_share": 0.9, "seed": 1}
    sampled, estimated = (
        SantaQlaus(20_000, backend=backend, primitive=primitive, **options).minimize(objective, [0.2, 0, 0])
        for primitive in (None, BackendEstimatorV2(backend=backend))
    )
    assert abs(estimated.fun - objective.exact(estimated.x)) < 4 * estimated.fun_stderr < 6.5 * sampled.fun_stderr


def test_a_run_resumes_between_the_jobs_of_its_final_estimate(tmp_path):
    class Failing(BatchSampler):
        jobs_left = 10**6

        def run(self, pubs, *, shots=None):
            self.jobs_left -= 1
            if self.jobs_left < 0:
                raise KeyboardInterrupt
            return super().run(pubs, shots=shots)

    def run(jobs, **options):
        sampler = Failing(noise_model=noise("depolarizing"))
        sampler.jobs_left = jobs
        options |= {"mitigation": REFERENCE, "target_stderr": 0.005, "max_iterations": 2, "seed": 1}
        return SantaQlaus(10**6, primitive=sampler, **options).minimize(task("h2").objective, H2_X)

    whole = run(100)
    with pytest.raises(KeyboardInterrupt):
        run(whole.jobs - 1, checkpoint=tmp_path / "run.json")
    resumed = run(1, checkpoint=tmp_path / "run.json")
    assert whole.jobs >= whole.nit + 2
    assert (resumed.fun, resumed.fun_stderr, resumed.raw_fun) == (whole.fun, whole.fun_stderr, whole.raw_fun)


def test_auto_leaves_an_ideal_simulator_and_a_cvar_alone():
    assert estimate_value(energy(), X, 1000, mitigation="auto", seed=1) == estimate_value(energy(), X, 1000, seed=1)
    tail = CVaR(H2_ANSATZ, "ZZII", 0.5)
    found = [estimate_value(tail, H2_X, 1000, primitive=noisy(), mitigation=m, seed=1).value for m in ("auto", None)]
    assert found[0] == found[1]


def test_auto_corrects_the_readout_of_what_has_no_clifford_points():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.reset(0)
    circuit.ry(Parameter("a"), 0)
    objective = Energy(circuit, "Z")
    found = estimate_value(objective, [np.pi], 1e6, primitive=noisy(), mitigation="auto", seed=1)
    assert found.value == pytest.approx(-1, abs=0.02)
    with pytest.raises(ValueError, match="because of its 'reset'"):
        estimate_value(objective, [np.pi], 1e6, primitive=noisy(), mitigation=REFERENCE)


def test_what_it_cannot_correct_is_refused():
    with pytest.raises(ValueError, match="neither a derivative"):
        estimate_gradient(energy(), X, 100, mitigation=REFERENCE)
    with pytest.raises(ValueError, match="value of an Energy"):
        SantaQlaus(10_000, mitigation=REFERENCE).minimize(task("iris").objective)
    with pytest.raises(TypeError, match="'auto' by itself"):
        SantaQlaus(10_000, mitigation=["auto", REFERENCE])
