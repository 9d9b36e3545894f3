"""The energy of a molecule whose circuit grows during the run."""

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from qshotopt._types import Floats
from qshotopt.estimation.growth.amplitudes import Amplitudes
from qshotopt.estimation.growth.couplers import Couplers
from qshotopt.estimation.growth.jobs import Jobs
from qshotopt.estimation.growth.pool import Pool
from qshotopt.estimation.growth.rotations import Shape
from qshotopt.estimation.growth.strings import MAX_QUBITS, Strings, masks_of
from qshotopt.estimation.mitigation.channel import Channel
from qshotopt.objectives.definition import Definition
from qshotopt.objectives.energy import Energy
from qshotopt.objectives.objective import Objective, definition_of
from qshotopt.objectives.observables import ObservableLike, as_occupation, as_operator, check_circuit, width_of

_METADATA = "qshotopt.grown"
_ROUNDING = 1e-8  # Of the largest coefficient.


@dataclass(frozen=True, kw_only=True, eq=False)
class AdaptiveDefinition(Definition):
    """The energy of one `shape`, on its register, with all that it takes to choose another."""

    pool: Pool
    shape: Shape
    couplers: Couplers

    def jobs(self, channel: Channel) -> Jobs:
        return Jobs(self.pool, self.shape, self.couplers, channel)

    def random_point(self, rng: np.random.Generator) -> Floats:
        """The reference state."""
        return np.zeros(len(self.parameters))

    def fingerprint(self) -> str:
        flips, phases, coefficients = self.pool.hamiltonian
        arrays = flips, phases, coefficients.astype(np.float32), np.array(self.pool.occupation, dtype=np.int64)
        return hashlib.sha256(
            b"".join(map(np.ndarray.tobytes, arrays)) + repr(self.shape.listed()).encode()
        ).hexdigest()


class AdaptiveEnergy(Objective):
    """A molecule's energy, for `SantaQlaus` to minimize with a short circuit that it grows from a reference state.

    The circuit is returned as `Result.ansatz`, and `Result.x` follows its parameters. What runs is narrower: the same
    state on one qubit for each independent set of bits that its rotations flip.

    Args:
        observable: A real Hamiltonian, under any mapping of its electrons and in any order of the spins.
        occupation: The bits of the reference state, such as Hartree-Fock's, with qubit 0 first.
        ansatz: The `Result.ansatz` of an earlier run, such as that of a nearby geometry, to go on from. Its `Result.x`
            is then the start to give as `x0`.

    >>> from qshotopt import SantaQlaus
    >>> hamiltonian = {"ZI": 1.0, "IZ": 1.0, "XX": 1.0}
    >>> result = SantaQlaus(20_000, seed=1).minimize(AdaptiveEnergy(hamiltonian, [1, 1]))
    >>> round(Energy(result.ansatz, hamiltonian).exact(result.x), 2)
    -2.24
    """

    _definition: AdaptiveDefinition

    def __init__(
        self, observable: ObservableLike, occupation: str | Sequence[int], *, ansatz: QuantumCircuit | None = None
    ) -> None:
        width = width_of(observable)
        if width > MAX_QUBITS:
            raise ValueError(f"A circuit can grow on at most {MAX_QUBITS} qubits, got {width}. Freeze some orbitals.")
        bits = as_occupation(occupation, width)
        pool = Pool(_as_strings(observable, bits), bits)
        shape = _first_shape(pool) if ansatz is None else _shape_of(ansatz, bits)
        couplers = Couplers(len(shape.masks))
        plain = _on_register(pool, shape, couplers)
        self.parameters = plain.parameters
        self._definition = AdaptiveDefinition(**vars(plain), pool=pool, shape=shape, couplers=couplers)
        self._has_ansatz = ansatz is not None

    def exact(self, x: ArrayLike) -> float:
        """The noiseless energy of the `ansatz` that was given, by simulating its narrow form."""
        if not self._has_ansatz:
            raise ValueError(
                "The angles belong to the circuit that a run has grown. "
                "Use AdaptiveEnergy(observable, occupation, ansatz=result.ansatz).exact(result.x)."
            )
        return super().exact(x)

    def _with(self, shape: Shape, couplers: Couplers) -> Self:
        """The objective that a run measures while its circuit has this shape."""
        plain = _on_register(self._definition.pool, shape, couplers)
        revised = copy.copy(self)
        revised.parameters = plain.parameters
        revised._definition = replace(self._definition, **vars(plain), shape=shape, couplers=couplers)
        return revised


def wide_ansatz(shape: Shape, occupation: Sequence[int], earlier: Sequence[dict[str, Any]] = ()) -> QuantumCircuit:
    """The circuit on the molecule's own qubits. It remembers its shape, and the `earlier` one of each iteration."""
    circuit = shape.register.encoded(shape.circuit(Couplers(len(shape.masks))), occupation)
    circuit.name = "adaptive"
    circuit.metadata = {_METADATA: shape.listed() | {"occupation": list(occupation), "earlier": list(earlier)}}
    return circuit


def exact_history(objective: Objective, ansatz: QuantumCircuit, points: Sequence[Floats]) -> list[float]:
    """The noiseless energy after each iteration of the run that grew the ansatz, given its records' angles."""
    assert isinstance(objective, AdaptiveEnergy)
    shapes = map(Shape.from_lists, ansatz.metadata[_METADATA]["earlier"])
    revised = (objective._with(shape, Couplers(len(shape.masks))) for shape in shapes)
    return [Objective.exact(each, x) for each, x in zip(revised, points, strict=True)]


def _on_register(pool: Pool, shape: Shape, couplers: Couplers) -> Definition:
    operator = shape.register.restricted(pool.hamiltonian).operator(len(shape.masks))
    return definition_of(Energy(shape.circuit(couplers), operator))


def _as_strings(observable: ObservableLike, occupation: tuple[int, ...]) -> Strings:
    operator = as_operator(observable, QuantumCircuit(len(occupation)))
    if operator.parameters:
        raise ValueError(f"The observable has the unbound parameter {next(iter(operator.parameters))}. Bind it.")
    paulis = operator.paulis
    sizes = np.abs(operator.coeffs) * (paulis.x | paulis.z).any(axis=1)
    is_imaginary = ((paulis.x & paulis.z).sum(axis=1) % 2 == 1) & (sizes > _ROUNDING * sizes.max())
    if is_imaginary.any():
        raise ValueError(
            f"A grown circuit makes real states, and the term {paulis[int(is_imaginary.argmax())]} is imaginary: it "
            "has an odd number of Ys. Use real orbitals, or Energy with an ansatz of your own."
        )
    strings = Strings.of(operator, int(masks_of(np.array(occupation) == 1)))
    moves = strings.where(strings.flips != 0)
    couplings = np.bincount(np.unique(moves.flips, return_inverse=True)[1], moves.coefficients)
    if not np.abs(couplings).max(initial=0) > _ROUNDING * sizes.max():
        raise ValueError(
            f"The reference state {''.join(map(str, occupation))} is an eigenstate of the observable, so no rotation "
            "has a slope. Check the occupation, which has qubit 0 first, or use Energy with an ansatz such as QAOA."
        )
    return strings


def _first_shape(pool: Pool) -> Shape:
    """The one rotation that the coefficients favour."""
    empty = Shape()
    return empty.extended(pool.candidates(empty, Amplitudes(empty.flips, np.zeros(0)))[0])


def _shape_of(ansatz: QuantumCircuit, occupation: tuple[int, ...]) -> Shape:
    check_circuit("ansatz", ansatz)
    lists = ansatz.metadata.get(_METADATA)
    if lists is None or len(lists["rotations"]) != ansatz.num_parameters:
        raise ValueError(
            "ansatz must be the Result.ansatz of a run on an AdaptiveEnergy, as it was returned. "
            "For any other circuit, use Energy(ansatz, observable)."
        )
    if tuple(lists["occupation"]) != occupation:
        grown, given = ("".join(map(str, bits)) for bits in (lists["occupation"], occupation))
        raise ValueError(f"The ansatz was grown from the occupation {grown}, and not {given}. Leave it out.")
    return Shape.from_lists(lists)
