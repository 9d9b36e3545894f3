"""Every fitted constant of automatic SantaQlaus on energies. `docs/defaults.md` gives the rules and their reasons.

They were fitted on the tuning problems of `benchmarks/problems.py` and on molecules at other bond lengths than those
that are reported. A *share* is a part of the budget, and a *phase* is an angle times the frequency of its gate.
"""


class Refining:
    """Newton steps from a reference state."""

    LEAST_REFERENCE_WEIGHT = 0.3  # Of a start that is refined.
    LEAST_PLAIN_WEIGHT = 0.8  # The same for plain rotations, whose reference state may be any state at all.
    NEGLIGIBLE_PHASE = 0.3  # A start's smaller turn of a symmetry-breaking gate is taken back.
    PROBE_SHARE, SYMMETRY_PROBE_SHARE = 0.08, 0.03  # For the first curvatures, and for those that symmetry fixes.
    PROBE_SHOTS, SYMMETRY_PROBE_SHOTS = (4, 100), (4, 12)  # The fewest and the most for one circuit.
    UNSTABLE = -3.0  # The standard errors of a negative curvature that count.
    STEPS, CORRELATED_STEPS, STEPS_POWER = 1.0, 4.0, 0.25  # The second is added as the reference weight falls to 0.
    FEWEST_STEPS, MOST_STEPS = 3, 60
    JOB_SIZES = (0.3, 2.0)  # At the start and at the end, over the budget's even part.
    CORRELATED, CURVATURE_PERIOD = 0.9, 3  # Below this reference weight, every third job has all terms' curvatures.
    PARABOLA_BELOW = 0.8  # The diagonal terms' weight below which every job has their curvature.
    LEAST_CURVATURE = 0.03  # Of the mean one.
    DAMPING, LONGEST_STEP = 0.85, 0.6  # A factor on a Newton step, and a phase.
    GAIN = 0.9  # The most weight for a new target.
    FIRST_DRIFT, DRIFT = 0.15, 0.7  # The uncertainty that a move adds, over its square.
    SIGNAL = 2.0  # A class adds about sqrt(SIGNAL * relevance * its squared coefficients) to a derivative by a phase.
    NOISE = 0.85  # And one pair of shots measures that to NOISE * sqrt(its squared coefficients).
    DIAGONAL_SIGNAL = 0.3  # The like of SIGNAL, for what the diagonal terms add beyond their parabola.
    SIGNIFICANCE = 2.0  # The standard deviations by which a move as a whole must stand out from its noise.
    SCOUT_STEP = 0.65  # Of a Newton step.
    SCOUT_MOMENTUM = 0.75
    SCOUT_RANGE = 0.22  # Radians, for all parameters together.
