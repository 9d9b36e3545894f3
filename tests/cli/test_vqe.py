import json
from pathlib import Path
from unittest import mock

import pytest

from qshotopt import SantaQlaus, task
from qshotopt.optimizers.registry import OPTIMIZERS
from qshotopt.studies.molecules import molecule

SMALL = "vqe tfim:2 --ansatz real_amplitudes:1 --seed 1"
QASM = 'OPENQASM 3.0; include "stdgates.inc"; input float a; qubit[2] q; ry(a) q[0];'


def test_the_json_is_alone_on_standard_output_and_is_the_run_of_the_library(cli):
    outcome = cli(f"{SMALL} --shots 5e3 --json")
    problem = task("tfim:2", ansatz="real_amplitudes:1")
    result, found = SantaQlaus(5000, seed=1).minimize(problem.objective, problem.start(1)), outcome.json
    assert (found["format"], found["version"]) == ("qshotopt vqe result", 1)
    assert (found["x"], found["energy"], found["shots"]) == (result.x.tolist(), result.fun, result.shots)
    assert found["error"] == pytest.approx(2 * problem.error(result.x))
    assert "100%" in outcome.err


def test_the_summary_and_the_files(cli):
    status, out, err = cli("vqe H2 --shots 3000 --optimizer adam --quiet --json h2.json --plot h2.svg")
    assert (status, err) == (0, "")
    assert f"Exact energy   {json.loads(Path('h2.json').read_text())['exact_energy']:.7f}" in out
    assert "Hartree-Fock   -1.11699" in out and "Ground energy  -1.137306" in out
    assert "<svg" in Path("h2.svg").read_text()


@pytest.mark.parametrize(("option", "end", "energy"), [("", "right", -0.5), ("--qubit-order left", "left", 0.5)])
def test_files_and_the_qubit_order(cli, option, end, energy):
    Path("$\\h$.txt").write_text("IZ 1\nZI 0.5\n")
    Path("ansatz.qasm").write_text(QASM)
    line = f"vqe '$\\h$.txt' --ansatz ansatz.qasm --shots 2e4 --optimizer nft --seed 1 --json a --plot a.svg {option}"
    assert f"qubit 0 is the {end}most" in cli(line).out
    assert json.loads(Path("a").read_text())["exact_energy"] == pytest.approx(energy, abs=0.02)


def test_an_ion_is_scored_with_its_own_electrons(cli, fail_at_job):
    fail_at_job(1, KeyboardInterrupt)
    found = json.loads(cli("vqe h3+ --shots 1e4 --json").out)
    assert found["x"] == [0] * 8
    assert found["error"] == pytest.approx(1.27442252 - 1.24639241, abs=1e-7)
    assert found["ground_energy"] == pytest.approx(-1.3605065)


def test_an_occupation_makes_a_plain_hamiltonian_a_molecule(cli):
    Path("h2.json").write_text(json.dumps({p: c.real for p, c in molecule("h2").operator.to_list()}))
    out = cli("vqe h2.json --occupation 1100 --shots 3000 --seed 1 --plot h2.svg").out
    assert "excitations, 3 parameters, started at Hartree-Fock" in out
    assert "Hartree-Fock   -1.11699" in out and "hartree above FCI" in out
    assert all(text in Path("h2.svg").read_text() for text in ("(hartree)", "Hartree-Fock", "Chemical"))


def test_a_corrected_energy_stands_beside_the_raw_one_and_each_error_is_named(cli):
    out = cli("vqe h2 --backend ibmq_bogota --shots 1e8 --mitigation auto --seed 1 --json a --plot a.svg").out
    found = json.loads(Path("a").read_text())
    assert found["energy_error"] == pytest.approx(found["energy"] - found["fci_energy"])
    assert abs(found["energy_error"]) < 0.0016 < 0.3 < found["raw_energy"] - found["fci_energy"]
    assert f"Raw energy     {found['raw_energy']:.7f}" in out
    assert f"Energy error   {abs(found['energy_error']):.3g} +/- " in out
    assert f"State error    {found['error']:.3g} hartree above FCI, within" in out
    assert "Caution" not in out
    assert all(text in Path("a.svg").read_text() for text in ("raw energy", "reported energy"))


def test_an_uncorrected_energy_is_not_passed_off_as_its_state(cli):
    out = cli("vqe h2 --backend ibmq_bogota --shots 1e5 --seed 1").out
    assert "Raw energy" not in out
    assert "outside chemical accuracy" in out.partition("Energy error")[2].splitlines()[0]
    assert "--mitigation auto" in out.partition("Caution")[2]


def test_a_molecule_file_that_does_not_conserve_electrons_starts_near_hartree_fock(cli, fail_at_job):
    data = {"hf_array": [1, 0], "calculated_properties": {"FCI": {"energy": -1.5}}}
    Path("m.json").write_text(json.dumps({"hamiltonian": {"ZI": 1, "IZ": -1, "XZ": 0.1}, "data": data}))
    fail_at_job(1, KeyboardInterrupt)
    found = json.loads(cli("vqe m.json --shots 1e4 --seed 1 --json").out)
    assert (found["nit"], found["energy"], found["fci_energy"], found["qubit_order"]) == (0, None, -1.5, "left")
    assert found["exact_energy"] < -1.7 and found["hartree_fock_energy"] == -2


def test_a_graph_gives_its_best_cut(cli):
    Path("g.csv").write_text("source,target,weight\nann,bo,3\nbo,cy,2\nann,cy,1\ncy,di,0.5\n")
    out = cli("vqe g.csv --shots 1e4 --seed 1 --json g.json").out
    found = json.loads(Path("g.json").read_text())
    assert (found["ansatz"], found["vertices"]) == ("qaoa:2", ["ann", "bo", "cy", "di"])
    assert (found["bitstring"], found["cut"], found["max_cut"], found["ground_energy"]) == ("0101", 5.5, 5.5, -5.5)
    assert "ann, cy | bo, di" in out and found["shots"] <= 10_000


def test_bound_angles_are_trained_from_their_values(cli, fail_at_job):
    Path("a.qasm").write_text('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; ry(0.1) q[0]; ry(0.2) q[1];')
    fail_at_job(1, KeyboardInterrupt)
    assert json.loads(cli("vqe tfim:2 --ansatz a.qasm --free-angles --shots 1e3 --json").out)["x"] == [0.1, 0.2]


def test_a_checkpoint_keeps_the_circuit_that_a_molecule_had_in_version_0_2(cli, fail_at_job):
    line = "vqe h4 --shots 1e5 --optimizer adam:paper --seed 1 --checkpoint run.json --json"
    for ansatz in ("--ansatz qubit_excitations", ""):
        fail_at_job(1, KeyboardInterrupt)
        assert json.loads(cli(f"{line} {ansatz}").out)["ansatz"].startswith("qubit_excitations")


def test_a_classical_start_is_made_on_request_and_is_declared(cli, fail_at_job):
    fail_at_job(1, KeyboardInterrupt)
    assert "computed classically" in cli("vqe h3+ --shots 1e4 --start classical --json a.json").out
    found = json.loads(Path("a.json").read_text())
    assert (found["start"], found["shots"]) == ("classical", 0) and 0 <= found["error"] < 5e-4


def test_width_is_limited_only_by_what_can_be_simulated(cli):
    found = cli("vqe tfim:24 --ansatz real_amplitudes:1 --shots 2000 --seed 1 --json").json
    assert found["ground_energy"] < found["exact_energy"] < 0
    assert found["energy"] == pytest.approx(found["exact_energy"], abs=4 * found["energy_stderr"])
    status, out, err = cli("vqe maxcut:40 --ansatz qaoa:6 --shots 1e4 --quiet")
    assert (status, out, err.count("\n")) == (1, "", 1) and "too large to simulate" in err


def test_tiles_are_passed_on(cli):
    line = "vqe maxcut:2 --backend ibmq_bogota --shots 4000 --final-share 0.5 --seed 1 --json"
    one, two = (cli(f"{line} --tiles {tiles}").json for tiles in (1, 2))
    assert (two["tiles"], two["cut"]) == (2, two["max_cut"]) and two["shots"] <= 4000 and one["x"] != two["x"]


def test_the_final_share_is_passed_on(cli):
    found = cli(f"{SMALL} --shots 4000 --optimizer adam --final-share 0.5 --json").json
    assert found["history"]["shots"][-1] <= 2000 < 3900 < found["shots"]


@pytest.mark.parametrize("name", [*(f"{name}:paper" for name in OPTIMIZERS), "MCMC_VQA", "qiskit-cobyla:50"])
def test_every_optimizer_has_a_dry_run(cli, name):
    found = cli(f"{SMALL} --qpu-seconds 30 --optimizer {name} --dry-run --json --plot never.png").json
    assert 0 < found["qpu_seconds"] <= 30
    assert not Path("never.png").exists()


@pytest.mark.parametrize("options", ["ibmq_bogota --mitigation readout,zne", "depolarizing --mitigation pec"])
def test_noise_and_mitigation_change_the_run(cli, options):
    lines = ("", f"--backend {options.split()[0]}", f"--backend {options}")
    runs = [cli(f"{SMALL} --shots 2e4 --qpu-seconds 15 --json {line}").json for line in lines]
    assert len({run["energy"] for run in runs}) == 3
    assert not any(run["hardware"] for run in runs)


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt, 130), (RuntimeError("lost"), 1)])
def test_an_interrupted_run_reports_what_it_reached_and_resumes(cli, fail_at_job, error, status):
    line = f"{SMALL} --shots 3000 --optimizer santaqlaus:paper --quiet"
    whole = cli(f"{line} --json").json
    fail_at_job(4, error)
    outcome = cli(f"{line} --checkpoint run.json")
    assert (outcome.status, outcome.err.count("\n")) == (status, 1)
    assert "after 3 iterations" in outcome.out
    assert "resumes from run.json" in outcome.err
    assert cli(f"{line} --checkpoint run.json --json").json == whole


def test_hardware_is_used_only_by_its_flag_and_never_by_a_dry_run(cli, refusal, caplog):
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    from tests.execution.fake_service import BACKEND, fake_service

    caplog.set_level("ERROR", "qiskit_ibm_runtime")
    line = f"{SMALL} --shots 2000 --qpu-seconds 10 --json"
    with fake_service() as ibm, mock.patch.object(runtime, "QiskitRuntimeService", return_value=ibm.service) as account:
        assert "Unknown backend" in refusal(f"{line} --backend {BACKEND}")
        assert "unrecognized" in refusal(f"{line} --ibm {BACKEND}")
        assert not account.called
        assert "out of reach" in refusal(f"{line} --ibm-backend ibm_nowhere")
        assert cli(f"{line} --ibm-backend {BACKEND} --dry-run").json["jobs"] > 0
        assert not ibm.jobs
        found = cli(f"{line} --ibm-backend {BACKEND}").json
        assert (found["hardware"], found["shots"], found["jobs"]) == (True, ibm.shots, len(ibm.jobs))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("complex.txt", "not Hermitian"),
        ("nan.txt", "not a finite number"),
        ("ragged.txt", "pad with I"),
        ("wide.txt", "limit of 156"),
        ("absent.txt", "cannot be read"),
        ("water", "Unknown problem 'water'"),
        ("iris", "not an energy"),
        ("h2 --backend ibmq_bogota --mitigation auto,zne", "stand alone"),
        ("maxcut:4 --start classical", "Drop --start classical"),
        ("tfim:3 --tiles 3 --backend ibmq_bogota", "does not fit"),
        ("tfim:3 --ansatz two.qasm", "3 qubits and the circuit on 2"),
        ("tfim:2 --ansatz fixed.qasm", "no parameters"),
        ("tfim:2 --ansatz best", "Unknown ansatz"),
        ("tfim:2 --qubit-order left", "for files"),
        ("h2 --occupation 1100", "for files"),
        ("good.txt --occupation 110", "must be 2 zeros and ones"),
        ("good.txt --occupation 11 --ansatz excitations", "no electron room to move"),
        ("tfim:2 --free-angles", "ansatz from a file"),
        ("tfim:2 --tiles many", "auto or a whole number"),
        ("tfim:2 --final-share 1", "below 1"),
        ("tfim:2 --shots 5", "below one step"),
        ("tfim:2 --qpu-seconds nan", "above 0"),
        ("tfim:2 --seed -1", "at least 0"),
        ("tfim:2 --optimizer bfgs", "Unknown optimizer"),
        ("tfim:2 --optimizer adam:fast", "adam:paper"),
        ("tfim:2 --optimizer qiskit-spsa:x", "whole number"),
        ("tfim:2 --mitigation zne", "no noise"),
        ("tfim:2 --checkpoint good.txt", "not a checkpoint"),
        ("tfim:2 --plot absent/a.png", "cannot be written"),
        ("tfim:2 --json .", "cannot be written"),
        ("tfim:2 --plot a.doc", ".png"),
        ("tfim:2 --json a.png --plot ./a.png", "also where --json goes"),
        ("good.txt --json link.txt", "also an input"),
        ("good.txt --ansatz two.qasm --checkpoint two.qasm", "also an input"),
    ],
)
def test_bad_input_gets_one_line(refusal, arguments, message):
    files = {"complex.txt": "ZZ 1j", "nan.txt": "ZZ nan", "ragged.txt": "ZZ 1\nZ 1", "wide.txt": "Z" * 200 + " 1"}
    files |= {"good.txt": "ZZ 1", "two.qasm": QASM, "fixed.qasm": "OPENQASM 3.0; qubit[2] q;"}
    for name, content in files.items():
        Path(name).write_text(content)
    Path("link.txt").symlink_to("good.txt")
    assert message in refusal(f"vqe --shots 1e4 {arguments}")


def test_a_budget_is_needed(refusal):
    assert "--shots N, --qpu-seconds S" in refusal("vqe h2")
