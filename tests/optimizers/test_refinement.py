"""Plain SantaQlaus on an ansatz of excitations."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp

from qshotopt import Energy, SantaQlaus, classical_start, read_task, task
from qshotopt.optimizers.santaqlaus import belief, scouting
from qshotopt.studies.tasks import named_system
from tests.optimizers.tracing import trace

H4 = task("h4")
ZEROS = np.zeros(H4.objective.num_parameters)


def errors(problem, budget, x0, seeds=5, **options):
    runs = (SantaQlaus(budget, seed=seed, **options).minimize(problem.objective, x0) for seed in range(seeds))
    return np.array([problem.error(result.x) for result in runs])


def changed(name, change):
    """The molecule's ansatz, with another Hamiltonian."""
    system = named_system(name)
    return Energy(system.ansatz(None).circuit, change(system.operator))


def test_hartree_fock_is_refined_and_other_starts_and_circuits_are_explored():
    def stage(objective, x0, **options):
        return trace(SantaQlaus(10**4, seed=0, max_iterations=1, **options), objective, x0)[0].state["stage"]

    assert stage(H4.objective, ZEROS) == "refine"
    assert stage(H4.objective, np.random.default_rng(0).uniform(-3, 3, len(ZEROS))) == "explore"
    assert stage(H4.objective, ZEROS, learning_rate=0.01) == "explore"
    assert stage(task("h2", ansatz="real_amplitudes:2").objective, np.zeros(12)) == "explore"


def test_a_molecule_reaches_chemical_accuracy_and_gains_from_more_shots():
    few, many = (np.median(errors(H4, budget, ZEROS, final_share=0.02)) for budget in (10**4, 300_000))
    assert many < 1.6e-3 and many < few / 2 and few < H4.error(ZEROS) / 8


@pytest.mark.parametrize("budget", [1000, 3000])
def test_few_shots_improve_on_hartree_fock_and_do_no_harm_to_a_converged_start(budget):
    assert np.median(errors(H4, budget, ZEROS)) < 0.8 * H4.error(ZEROS)
    start = classical_start(H4.objective)
    assert np.median(errors(H4, budget, start, seeds=9)) < 1.1 * H4.error(start)


@pytest.mark.parametrize("factor", [0.6, -1.0])
def test_a_start_from_another_geometry_is_refined_as_well_as_hartree_fock(factor):
    """Amplitudes are smaller at a shorter bond, and change their signs with the orbitals."""
    start = factor * classical_start(H4.objective)
    assert H4.error(start) > 5e-3 and np.median(errors(H4, 200_000, start, 3, final_share=0.02)) < 2.5e-3


def test_refining_honours_the_least_shots_and_an_option_that_turns_it_off_is_named():
    jobs = trace(SantaQlaus(10**4, seed=0, min_shots=30), H4.objective, ZEROS)
    assert all(job.state["stage"] == "refine" and job.request.gradient_shots.min() >= 30 for job in jobs)
    result = SantaQlaus(10**4, seed=0, friction=1.0, max_iterations=1).minimize(H4.objective, ZEROS)
    assert result.stages == ("explore", "final estimate") and "friction turned that off" in result.cautions[0]


def test_a_step_along_a_valley_carries_the_scout_further_each_time_until_it_strays():
    def leads(step):
        scout, found = scouting.at_rest(1), []
        for _ in range(4):
            point = scout["lead"]
            scout = scouting.moved(scout, point, point + step, np.zeros(1), np.ones(1, dtype=bool), np.ones(1))
            found.append(scout["lead"][0] / step)
        return np.array(found)

    assert (np.diff(leads(1e-3), 2) > 0).all() and leads(1e-3)[-1] > 4 and leads(1.0).max() < 0.02


def test_the_parameters_that_get_no_shots_are_those_whose_gradient_is_always_zero():
    jobs = trace(SantaQlaus(10**5, seed=1), H4.objective, ZEROS)
    is_free = jobs[-1].state["is_free"]
    x, exact = np.where(is_free, np.random.default_rng(0).uniform(-1, 1, len(ZEROS)), 0), H4.objective.exact
    slopes = np.array([exact(x + nudge) - exact(x - nudge) for nudge in 0.1 * np.eye(len(x))])
    assert (np.abs(slopes) > 1e-10).tolist() == is_free.tolist() and is_free.sum() == 14
    assert not any(job.request.term_weights[:, ~is_free].any() for job in jobs[1:])
    assert not jobs[-1].state["x"][~is_free].any()


def test_a_symmetry_is_given_up_where_it_is_a_saddle():
    # The field favours one single excitation so much that the lowest state has another symmetry than Hartree-Fock.
    energy = changed("h2", lambda operator: operator + SparsePauliOp.from_sparse_list([("Z", [0], -1.0)], 4))
    grid = np.linspace(-np.pi, np.pi, 101)
    symmetric = min(energy.exact([angle, 0, 0]) for angle in grid)
    lowest = min(energy.exact([0, np.pi, 0]), energy.exact([0, 0, np.pi]))
    found = energy.exact(SantaQlaus(10**5, seed=1).minimize(energy, np.zeros(3)).x)
    assert found < lowest + 0.01 < symmetric - 0.05


def test_the_run_is_the_same_in_any_units():
    plain, scaled = (
        SantaQlaus(30_000, seed=1).minimize(changed("h4", lambda operator, size=size: size * operator), ZEROS).x
        for size in (1.0, 2.0**-20)
    )
    np.testing.assert_allclose(scaled, plain, atol=0.02)  # Rounding may move a shot from one circuit to another.
    assert np.abs(plain).max() > 0.1


def test_bounds_hold():
    x = SantaQlaus(30_000, seed=1).minimize(H4.objective, ZEROS, bounds=[(-0.05, 0.05)] * len(ZEROS)).x
    assert 0.045 < np.abs(x).max() <= 0.05


def test_gate_noise_leaves_most_of_the_gain():
    h2 = task("h2")
    assert np.median(errors(h2, 30_000, np.zeros(3), 3, backend="depolarizing")) < h2.error(np.zeros(3)) / 5


def test_equally_noisy_targets_at_one_place_are_averaged():
    points, believed = np.random.default_rng(0).normal(size=(6, 3)), None
    for point in points:
        believed = belief.updated(believed, belief.Target(point, np.ones(3), np.zeros(3)))
    np.testing.assert_allclose(believed["mean"], points.mean(axis=0))
    np.testing.assert_allclose(believed["variance"], 1 / 6)


def test_a_move_gives_the_next_target_more_weight():
    first, second = (belief.Target(np.full(2, value), np.ones(2), np.zeros(2)) for value in (0.0, 1.0))
    resting = belief.updated(None, first)
    moved = belief.after_move(resting, np.array([3.0, 0.0]), np.ones(2), is_first=False)
    assert 0.5 == belief.updated(resting, second)["mean"][1] < belief.updated(moved, second)["mean"][1]


def test_shrinkage_drops_noise_and_keeps_what_stands_out():
    rng, truth, ones = np.random.default_rng(0), np.repeat([20.0, 0.0], [5, 45]), np.ones(50)
    assert np.mean([belief.resolved(rng.normal(size=50), ones, ones).any() for _ in range(300)]) < 0.07
    misses = [belief.resolved(truth + rng.normal(size=50), ones, ones) - truth for _ in range(50)]
    assert np.mean(np.square(misses)) < 0.3  # Without shrinkage it is 1.


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(st.integers(-300, 300).map(lambda n: n / 100), st.floats(0, 1), st.floats(1e-3, 10)),
        min_size=1,
        max_size=8,
    )
)
def test_shrinkage_never_lengthens_or_reverses_a_move(rows):
    move, variance, curvatures = np.transpose(rows)
    kept = belief.resolved(move, variance, curvatures)
    assert (kept * move >= 0).all() and (np.abs(kept) <= np.abs(move) * (1 + 1e-9)).all()


def test_plain_rotations_far_from_their_reference_state_leave_a_maximum():
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    for qubit, angle in enumerate(ParameterVector("t", 2)):
        circuit.ry(angle, qubit)
    energy = Energy(circuit, {"IZ": -2, "XI": 0.4, "ZX": 0.4})
    assert energy.exact(SantaQlaus(8000, seed=0).minimize(energy, [1.77, 1.04]).x) < -2.3


def test_excitations_between_distant_atoms_do_not_keep_a_molecule_from_being_refined():
    pair = read_task(Path(__file__).parents[1] / "data" / "distant_atoms.fcidump")
    result = SantaQlaus(30_000, seed=1).minimize(pair.objective, pair.start(0))
    assert result.stages[0] == "refine" and pair.error(result.x) < 1.6e-3
