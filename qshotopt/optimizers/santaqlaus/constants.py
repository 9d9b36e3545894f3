"""The fitted constants of refining. A *share* is a part of the search's budget.

They were fitted on H2, H4, LiH, BeH2 and H2O, at other bond lengths than those that are reported. A *phase* is an angle
times the frequency of its gate. Those of exploring and learning are in `tuning`, `pacing` and `guard`.
"""


class Refining:
    """Newton steps from a reference state."""

    # Which starts are refined.
    LEAST_REFERENCE_WEIGHT = 0.3
    LEAST_PLAIN_WEIGHT = 0.8  # The same for plain rotations, whose reference state may be any state at all.
    NEGLIGIBLE_PHASE = 0.3  # A start's smaller turn of a symmetry-breaking gate is taken back.

    # The first job, which measures curvatures.
    PROBE_SHARE = 0.08
    PROBE_SHOTS = (4, 100)  # The fewest and the most for one circuit.
    SYMMETRY_PROBE_SHARE = 0.03  # For the parameters that symmetry fixes.
    SYMMETRY_PROBE_SHOTS = (4, 12)
    UNSTABLE = -3.0  # The standard errors of a negative curvature that count.

    # There are STEPS * pairs**STEPS_POWER jobs, for so many pairs of shots for each parameter.
    STEPS = 1.0
    CORRELATED_STEPS = 4.0  # Added to STEPS as the reference weight falls to 0.
    STEPS_POWER = 0.25
    FEWEST_STEPS = 3
    MOST_STEPS = 60
    JOB_SIZES = (0.3, 2.0)  # At the start and at the end, over the budget's even part.

    # Curvatures.
    CORRELATED = 0.9  # Below this reference weight, every CURVATURE_PERIOD-th job has those of all terms.
    CURVATURE_PERIOD = 3
    PARABOLA_BELOW = 0.8  # The diagonal terms' weight below which every job has their curvature.
    LEAST_CURVATURE = 0.03  # Of the mean one.

    # The steps, and the filter that combines them.
    DAMPING = 0.85  # A factor on a Newton step.
    LONGEST_STEP = 0.6  # A phase.
    FIRST_DRIFT = 0.15  # The uncertainty that the first move adds, over its square.
    DRIFT = 0.7  # The same for later moves.
    SIGNIFICANCE = 2.0  # The standard deviations by which a move as a whole must stand out from its noise.
    SCOUT_STEP = 0.65  # Of a Newton step.
    SCOUT_MOMENTUM = 0.75
    SCOUT_RANGE = 0.22  # Radians, for all parameters together.

    # What a class of terms is expected to give a derivative by a phase, in units of its squared coefficients.
    SIGNAL = 2.0  # Its squared contribution, at a relevance of 1.
    NOISE = 0.85  # The root of its variance from one pair of shots.
    DIAGONAL_SIGNAL = 0.3  # The squared contribution of the diagonal terms beyond their parabola, over the squared gap.
