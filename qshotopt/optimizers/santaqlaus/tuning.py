"""The fitted constants of descent: one set for energies, and one for rows of data.

A *share* is a part of the search's budget, and a *phase* is an angle times the frequency of its gate. `N` is what the
budget buys for each side of each parameter's shift. `benchmarks/ablation.py` takes each mechanism out in turn.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The defaults are those for energies.

    Attributes:
        growth: The last step has `exp(growth)` times the shots of the first.
        slope_share: The unshifted shots for the slopes of a loss that is not linear, over the shifted ones.
        amplitude: The phase that noise alone would carry a free parameter, at the first step size.
        joint_amplitude: A limit on that for all parameters together. More would average the signal to 0.
        amplitude_power: The amplitude is multiplied by `(N / 3000)**amplitude_power`.
        longest_step: A phase.
        cooling: Steps shrink as `(1 - progress)**cooling`.
        friction, precise_friction: For gradients of pure noise, and for exact ones.
        recent_power: The answer weighs an iterate by `progress**recent_power`.
    """

    growth: float = 2.5
    slope_share: float = 0.12
    amplitude: float = 2.1
    joint_amplitude: float = 8.5
    amplitude_power: float = 0.11
    longest_step: float = 2.0
    cooling: float = 1.0
    friction: float = 1.5
    precise_friction: float = 0.25
    recent_power: float = 4.0


EXPLORING = Tuning()
LEARNING = Tuning(
    growth=1.5,
    slope_share=0.3,
    amplitude=2.4,
    joint_amplitude=54.0,
    amplitude_power=0.08,
    longest_step=0.9,
    cooling=0.5,
    precise_friction=1.5,
    recent_power=6.0,
)
