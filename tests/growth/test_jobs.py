"""What the two kinds of job measure, and what the fit makes of it, against exact values."""

import numpy as np
import pytest

from qshotopt.estimation.growth.amplitudes import Amplitudes
from qshotopt.estimation.growth.couplers import Couplers
from qshotopt.estimation.growth.jobs import Jobs
from qshotopt.estimation.growth.pool import Pool
from qshotopt.estimation.growth.probe import Measured
from qshotopt.estimation.growth.rotations import Rotation, Shape
from qshotopt.estimation.growth.strings import Strings
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.execution.connect import connect
from qshotopt.execution.service import Ticket
from qshotopt.objectives.adaptive import wide_ansatz
from qshotopt.optimizers.santaqlaus.growth import fit
from qshotopt.studies.molecules import molecule
from tests.estimation.statistics import assert_calibrated, expectation

H4 = molecule("h4")
POOL = Pool(Strings.of(H4.operator, 0b1111), H4.occupation)
MASKS = (0b00111100, 0b11001100, 0b00110011)
SHAPE = Shape(MASKS, (*(Rotation(mask, mask) for mask in MASKS), Rotation(0b11000011, MASKS[1])))
X = np.array([0.9, -0.7, 0.5, 0.8])


def responses(shape, x, k):
    energy = expectation(wide_ansatz(shape, H4.occupation), H4.operator)
    up, down = (energy(x + side * np.pi / 2 * np.eye(len(x))[k]) for side in (1, -1))
    return (up - down) / 2, (up + down) / 2 - energy(x)


def assert_measures(probe, exact):
    rng = np.random.default_rng(0)
    found = [probe.run(probe.plan(10**5, rng), rng, Ticket()) for _ in range(40)]
    assert_calibrated(np.array([each.values for each in found]), np.array([each.variances for each in found]), exact)


@pytest.fixture
def jobs():
    return Jobs(POOL, SHAPE, Couplers(3), Channel(connect(None, None)))


def test_screening_tells_what_each_rotation_would_do(jobs):
    candidates = POOL.candidates(SHAPE, Amplitudes(SHAPE.flips, X))[::3]
    assert {len(SHAPE.extended(each).masks) for each in candidates} == {3, 4}
    exact = np.transpose([responses(SHAPE.extended(each), np.append(X, 0), 4) for each in candidates])
    assert_measures(jobs.screening(X, candidates, 1e12), exact.ravel())


def test_shifting_gives_slopes_curvatures_and_the_energy(jobs):
    exact = np.transpose([responses(SHAPE, X, k) for k in range(4)])
    energy = expectation(wide_ansatz(SHAPE, H4.occupation), H4.operator)(X)
    assert_measures(jobs.shifting(X, np.ones(4), 1e12), np.append(exact, energy))


def test_terms_that_are_left_out_are_owned_up_to(jobs):
    probe = jobs.shifting(X / 10, np.ones(4), 1000)
    assert len(probe.sums.owner) < len(jobs.shifting(X / 10, np.ones(4), 1e12).sums.owner)
    rng = np.random.default_rng(0)
    found = probe.run(probe.plan(10**9, rng), rng, Ticket())
    errors = found.values[:4] - [responses(SHAPE, X / 10, k)[0] for k in range(4)]
    assert (errors**2 < 9 * found.errors[:4]).all()
    assert (errors**2 > 9 * found.variances[:4]).any()


def test_the_fit_learns_an_interaction_on_which_plain_newton_steps_diverge():
    hessian = 0.3 * np.eye(4) + 0.7
    minimum = np.array([0.2, 0.1, 0.15, 0.05])
    known = fit.first(np.ones(4))
    x = np.zeros(4)
    for _ in range(25):
        values = np.concatenate([hessian @ (x - minimum), np.ones(4), [0]])
        known = fit.updated(known, x, Measured(values, np.full(9, 1e-8), np.zeros(9)), 0.01)
        x = fit.step(known, 1 << np.arange(4), 1.4 * (1 - np.eye(4))).x
    assert x == pytest.approx(minimum, abs=0.01)
