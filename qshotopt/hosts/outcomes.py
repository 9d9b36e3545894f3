"""The derivative of each outcome's probability, which is what a `SamplerQNN` asks of its gradient."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from qiskit import QuantumCircuit
from scipy import sparse

from qshotopt._types import Floats, Ints
from qshotopt.estimation.plan import Plan
from qshotopt.execution.batches import Samples
from qshotopt.simulator.unrolling import split_final_measurements, steps_of

MOST_MITIGATED_BITS = 14  # A readout correction spreads each outcome over all others.


def key_qubits(circuit: QuantumCircuit) -> list[int | None]:
    """The qubit behind each bit of an outcome's key, or `None` for a bit that is never written.

    A network measures the whole device if its circuit is laid out on one, and keeps the bits of the virtual qubits.
    """
    _, reads = split_final_measurements(steps_of(circuit))
    if not reads:
        raise ValueError("The circuit has no measurements. Add some, or give an observable for each circuit.")
    qubits = [reads.get(clbit) for clbit in range(circuit.num_clbits)]
    if circuit.layout is not None and qubits == list(range(circuit.num_qubits)):
        return circuit.layout.final_index_layout()
    return qubits


def outcome_derivatives(plan: Plan, samples: Iterable[Samples], qubits: Sequence[int | None]) -> list[dict[int, float]]:
    """For each parameter, the derivative of the probability of each key that was seen.

    The plan's one term must be a projector on the measured qubits, so that every shifted row has one reading.
    """
    weights = _row_weights(plan)
    clbit_of = {qubit: clbit for clbit, qubit in enumerate(plan.bases.qubits.tolist())}
    moves = [(clbit_of[qubit], bit) for bit, qubit in enumerate(qubits) if qubit is not None]
    chunks = list(samples)
    shots = np.zeros(weights.shape[1])
    for chunk in chunks:
        np.add.at(shots, _rows_of(plan, chunk), chunk.counts[: len(chunk.outcomes)])
    found: list[defaultdict[int, float]] = [defaultdict(float) for _ in range(weights.shape[0])]
    for chunk in chunks:
        for outcome, column in _by_outcome(plan, chunk, weights, shots):
            key = sum((outcome >> clbit & 1) << bit for clbit, bit in moves)
            for parameter in np.flatnonzero(column).tolist():
                found[parameter][key] += float(column[parameter])
    return [dict(each) for each in found]


def _row_weights(plan: Plan) -> sparse.csr_array:
    """The gradient of an expectation is this matrix times the means of the job's rows."""
    shifted = plan.shifted
    assert shifted is not None
    place = np.argsort(plan.reading_order)[len(plan.unshifted.cells.row) :]
    row_of = np.arange(len(plan.readouts.start) - 1).repeat(np.diff(plan.readouts.start))
    readings = np.concatenate([place[shifted.reading], place[len(shifted.has_centre) + shifted.reading]])
    weight = shifted.cells.factor * shifted.slope
    values = np.concatenate([weight, -weight]) * plan.readouts.scale[readings]
    parameters = np.tile(shifted.stratum_component[shifted.stratum], 2)
    shape = (len(shifted.draws), len(plan.readouts.start) - 1)
    return sparse.csr_array((values, (parameters, row_of[readings])), shape=shape)


def _rows_of(plan: Plan, chunk: Samples) -> Ints:
    sizes = np.diff(chunk.offsets)
    return (plan.edges[chunk.batch] + chunk.first + np.arange(len(sizes))).repeat(sizes)


def _by_outcome(plan: Plan, chunk: Samples, weights: sparse.csr_array, shots: Floats) -> Iterator[tuple[int, Floats]]:
    """What a chunk adds to each outcome's derivatives."""
    rows = _rows_of(plan, chunk)
    distinct, which = np.unique(chunk.outcomes, axis=0, return_inverse=True)
    shares = chunk.counts[: len(rows)] / shots[rows] * (chunk.scales if len(chunk.scales) else 1.0)
    frequencies = sparse.csr_array((shares, (rows, which.ravel())), shape=(len(shots), len(distinct)))
    table = (weights @ frequencies).toarray().T
    outcomes = [int.from_bytes(words.tobytes(), "little") for words in distinct]
    if not len(chunk.z_values):
        return zip(outcomes, table, strict=True)
    corrected = np.zeros((2 ** len(chunk.z_values), table.shape[1]))
    corrected[outcomes] = table
    for clbit, z in enumerate(chunk.z_values):
        inverse = np.array([1 + z, 1 - z]) / 2
        corrected = (inverse @ corrected.reshape(-1, 2, table.shape[1] << clbit)).reshape(corrected.shape)
    return enumerate(corrected)
