"""The two jobs of a circuit that grows: screening the candidates, and shifting the rotations that it has."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qshotopt._types import Bools, Floats
from qshotopt.estimation.growth.amplitudes import Amplitudes, worth_measuring
from qshotopt.estimation.growth.couplers import Couplers, gate_error
from qshotopt.estimation.growth.pool import Pool
from qshotopt.estimation.growth.probe import Bench, Probe
from qshotopt.estimation.growth.rotations import Rotation, Shape
from qshotopt.estimation.growth.strings import Strings
from qshotopt.estimation.growth.sums import Sums, numbered
from qshotopt.estimation.mitigation.channel import Channel, layer_of
from qshotopt.estimation.mitigation.reference import Referenced

_ROUGH = 2e-3  # The importance of a curvature or of the energy, against that of a slope.
_POOLED_JOBS = 4  # Shot noise averages out over about so many jobs, and what is left out of them does not.


class Jobs:
    """Makes them for one shape on one channel.

    Attributes:
        target: The device's, if there is one.
        is_mitigated: Whether the reported value will be extrapolated or calibrated, against the errors of gates.
    """

    def __init__(self, pool: Pool, shape: Shape, couplers: Couplers, channel: Channel) -> None:
        self.pool = pool
        self.shape = shape
        self.couplers = couplers
        self.target = getattr(channel.executor.backend, "target", None)
        self.is_mitigated = len(channel.variants) > 1 or layer_of(channel, Referenced) is not None
        # Balancing the damping of two kinds of terms is for the objective's own bases, which these jobs do not use.
        self._channel = channel.inner if isinstance(channel, Referenced) else channel
        self._circuit = shape.circuit(couplers)
        self._guide = shape.register.restricted(pool.guide)
        self._energy = shape.register.restricted(pool.hamiltonian)

    def screening(self, x: Floats, candidates: Sequence[Rotation], shots: float) -> Probe:
        """Measures the slope of each candidate, and then the curvature of each."""
        weights = 1 / self.pool.gaps_of(candidates)
        importance = np.append(weights, _ROUGH * weights)
        sums = Sums.of(self.pool.responses(self.shape, candidates))
        amplitudes = Amplitudes(self.shape.flips, x)(sums.strings.flips)
        parts, first = numbered(sums.strings.flips)
        is_kept = worth_measuring(sums.deviations(parts, importance), amplitudes[first], shots)[parts]
        omitted = sums.omitted(amplitudes * ~is_kept, len(importance))
        sums = sums.where(is_kept)
        bench = Bench(self._circuit, sums.strings, self._channel)
        return Probe(bench, sums, omitted, x[None], np.ones((len(importance), 1)), importance)

    def shifting(self, x: Floats, weights: Floats, shots: float) -> Probe:
        """Measures the slope by each angle, then the curvature by each, and last the energy.

        Args:
            weights: What the variance of each slope costs.
        """
        count = len(x)
        flips = self.shape.flips
        sums = Sums.of([self._guide.where(cone) for cone in self._cones], flips)
        amplitudes = Amplitudes(flips, x)(sums.strings.flips ^ flips[sums.owner])
        amplitudes[sums.strings.flips == 0] = 1
        parts, first = numbered(sums.owner, sums.strings.flips)
        deviations = sums.deviations(parts, weights)
        is_kept = np.zeros(len(first), dtype=bool)
        for own in sums.owner[first] == np.arange(count)[:, None]:
            is_kept[own] = worth_measuring(deviations[own], amplitudes[first][own], _POOLED_JOBS * shots / count)
        omitted = sums.omitted(amplitudes * ~is_kept[parts], 2 * count + 1)
        sums = sums.where(is_kept[parts])

        one = np.eye(count)
        points = x + np.pi / 2 * np.vstack([one, -one, np.zeros(count)])
        slopes = np.hstack([one / 2, -one / 2, np.zeros((count, 1))])
        curvatures = np.hstack([one / 2, one / 2, -np.ones((count, 1))])
        table = np.vstack([slopes, curvatures, np.eye(2 * count + 1)[-1]])
        importance = np.concatenate([weights, _ROUGH * weights, [_ROUGH * weights.mean()]])
        # At the reference state the diagonal terms have no slope, and would only add their noise.
        sums = (
            sums.where((sums.strings.flips != 0) | x.any()).then(sums, count).then(Sums.of([self._energy]), 2 * count)
        )
        return Probe(self._bench, sums, omitted, points, table, importance)

    @cached_property
    def gate_error(self) -> float:
        return gate_error(self.target)

    @cached_property
    def links(self) -> Floats:
        """For each two rotations, the size of the terms that flip the qubits in which they differ."""
        guide = self._guide.where(self._guide.flips != 0)
        flips = self.shape.flips
        return np.sqrt([(mask ^ flips[:, None] == guide.flips) @ guide.coefficients**2 for mask in flips]) * 2

    @cached_property
    def _bench(self) -> Bench:
        return Bench(self._circuit, Strings.joined([self._guide, self._energy]), self._channel)

    @cached_property
    def _cones(self) -> Bools:
        """For each rotation, the strings of the guide that it can affect."""
        is_term = self._guide.is_term
        cones = np.zeros((self._circuit.num_parameters, len(is_term)), dtype=bool)
        cones[:, is_term] = self._bench.survey.circuits.model.cones[:, self._bench.columns(self._guide.where(is_term))]
        return cones
