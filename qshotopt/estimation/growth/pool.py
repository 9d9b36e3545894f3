"""The rotations that a circuit can gain, and the sums whose expectations say what each would bring.

There is one for each set of bits that the Hamiltonian flips, and each root. With the generator `A`, a rotation by `t`
at the end of the circuit adds `slope * sin(t) + curvature * (1 - cos(t))` to the energy. The slope is the expectation
of `H A`, and the curvature that of the terms that anticommute with `A`, negated. Both are measured without the
rotation, so all candidates share their shots, and the largest part of either is in the basis of Zs.
"""

from collections.abc import Sequence

import numpy as np

from qshotopt._types import Floats, Ints
from qshotopt.estimation.growth.amplitudes import Amplitudes
from qshotopt.estimation.growth.charges import conserved_charges, squared
from qshotopt.estimation.growth.rotations import Rotation, Shape
from qshotopt.estimation.growth.strings import Strings, parity, sign

_SECTOR_MARGIN = 0.5  # Of the typical gap: how far above the reference the states with other charges are put.
_LEAST_GAP = 0.2  # Of the typical gap, where a gap serves as a scale.


class Pool:
    """A Hamiltonian whose reference state is all zeros, and what its coefficients say about the rotations.

    Attributes:
        occupation: The bits of the reference state, as the user's observable has them.
        flips: The masks that its terms flip.
        couplings: For each mask, the sum of its terms' coefficients, which joins its state to the reference.
        typical_gap: By how much the diagonal terms part the strongly coupled states from the reference.
        guide: What is minimized. Rotations do not quite conserve electrons, so where other counts would come near the
            reference or below it, as for an ion, this adds a penalty on them to the Hamiltonian.
    """

    def __init__(self, hamiltonian: Strings, occupation: tuple[int, ...]) -> None:
        self.occupation = occupation
        self.hamiltonian = hamiltonian
        moves = hamiltonian.where(hamiltonian.flips != 0)
        self.flips, place = np.unique(moves.flips, return_inverse=True)
        self.couplings = np.bincount(place, moves.coefficients)
        self._sizes = np.sqrt(np.bincount(place, moves.coefficients**2))
        gaps = _gaps(hamiltonian, self.flips)
        weights = self.couplings**2 + 1e-9 * self._sizes**2
        self.typical_gap = float(np.average(np.abs(gaps) + self._sizes, weights=weights))
        self.guide = hamiltonian
        if charges := conserved_charges(hamiltonian, len(occupation)):
            penalty = Strings.joined([squared(charge) for charge in charges])
            changes = _gaps(penalty, self.flips)
            drifts = changes > 0.5
            strength = ((_SECTOR_MARGIN * self.typical_gap - gaps[drifts]) / changes[drifts]).max(initial=0)
            self.guide = Strings.joined([hamiltonian, penalty.scaled(strength)]).merged()

    def gaps_of(self, rotations: Sequence[Rotation]) -> Floats:
        """Roughly twice their curvatures, and never near 0."""
        return self._scales(np.array([rotation.flips for rotation in rotations], dtype=np.int64))

    def _scales(self, flips: Ints) -> Floats:
        return np.maximum(np.abs(_gaps(self.guide, flips)), _LEAST_GAP * self.typical_gap)

    def candidates(self, shape: Shape, amplitudes: Amplitudes) -> list[Rotation]:
        """All of them, first those whose slope could be largest for their gap."""
        inside, rest = shape.register.coordinates(self.flips)
        gaps = self._scales(self.flips)
        slopes = np.abs(self.couplings) + gaps / 2 * amplitudes(inside) * (rest == 0)
        for k in range(len(slopes)):
            others = (rest == rest[k]) & (inside != inside[k])
            slopes[k] += np.linalg.norm(self._sizes[others] * amplitudes(inside[others] ^ inside[k]))
        found = []
        for k in np.argsort(-(slopes**2) / gaps, kind="stable"):
            flips = int(self.flips[k])
            roots = [flips] if rest[k] else [mask for qubit, mask in enumerate(shape.masks) if inside[k] >> qubit & 1]
            found += [Rotation(flips, root) for root in roots]
        return found

    def responses(self, shape: Shape, candidates: Sequence[Rotation]) -> list[Strings]:
        """The slope of each candidate, and then the curvature of each, as sums on the shape's register."""
        guide = self.guide
        register = shape.register
        inside, rest = register.coordinates(guide.flips)
        phases = register.phases(guide.phases)
        slopes = []
        curvatures = []
        for flips, root in candidates:
            own_inside, own_rest = register.locate(flips)
            own_phases = 0 if own_rest else 1 << shape.masks.index(root)
            signs = sign(guide.phases & flips)
            product = Strings(inside ^ own_inside, phases ^ own_phases, guide.coefficients * signs)
            slopes.append(product.where((rest == own_rest) & (parity(product.flips & product.phases) == 0)).merged())
            anticommutes = signs != sign(inside & own_phases)
            curvatures.append(Strings(inside, phases, -guide.coefficients).where((rest == 0) & anticommutes).merged())
        return slopes + curvatures


def _gaps(operator: Strings, flips: Ints) -> Floats:
    """What flipping each mask adds to the operator's diagonal."""
    diagonal = operator.where(operator.flips == 0)
    return -2.0 * parity(flips[:, None] & diagonal.phases) @ diagonal.coefficients
