"""Stands in for the `run` of an Estimator, a Sampler or a backend: reads what is submitted, and makes the result."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import (
    BaseEstimatorV2,
    BasePrimitiveJob,
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveResult,
    PubResult,
    SamplerPubResult,
)
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2, JobStatus
from qiskit.result import Result

from qshotopt._types import Floats
from qshotopt.hosts.functions.asks import Ask, Bits, Counts, Observable, distinct_rows
from qshotopt.hosts.functions.forms import Form, Forms
from qshotopt.hosts.functions.interception import V1_PRIMITIVES

_USUAL_SHOTS = 4096  # IBM Runtime's, whose options leave the number unset.


class Unsupported(TypeError):
    """A cost function cannot be minimized by measuring its circuits. The text completes a sentence about it."""


class Submitted(NamedTuple):
    """A job's asks, and what makes its result from an answer to each."""

    asks: list[Ask]
    result: Callable[[Sequence[Any]], Any]


def read_job(forms: Forms, runner: Any, args: Sequence[Any], options: dict[str, Any]) -> Submitted:
    """What `runner.run(*args, **options)` submits."""
    name = type(runner).__name__
    if isinstance(runner, V1_PRIMITIVES):
        raise Unsupported(f"calls {name}, which is a V1 primitive. Use an EstimatorV2 or a SamplerV2 in its place")
    given = args[0] if args else next((options[key] for key in ("pubs", "circuits", "run_input") if key in options), ())
    if isinstance(runner, BaseEstimatorV2):
        pubs = [EstimatorPub.coerce(pub, options.get("precision")) for pub in given]
        return Submitted(_asks(forms, runner, pubs), partial(_estimator_result, pubs))
    shots = _shots(runner, options)
    if isinstance(runner, BaseSamplerV2):
        pubs = [SamplerPub.coerce(pub, shots) for pub in given]
        return Submitted(_asks(forms, runner, pubs), partial(_sampler_result, pubs))
    circuits = [given] if isinstance(given, QuantumCircuit) else given
    if not isinstance(runner, BackendV2) or any(circuit.parameters or not circuit.num_clbits for circuit in circuits):
        raise Unsupported(
            f"submits a job to {name} that is not one of bound and measured circuits, perhaps through a run method "
            "that it saved earlier. Write estimator.run(...) or sampler.run(...) in the function itself"
        )
    if changed := sorted({"noise_model", "meas_level", "init_qubits"} & options.keys()):
        raise Unsupported(f"passes {changed[0]} to {name}.run, which would be lost. Set it on the backend")
    pubs = [SamplerPub.coerce(circuit, shots) for circuit in circuits]
    return Submitted(_asks(forms, runner, pubs), partial(_backend_result, runner, pubs))


def _shots(runner: Any, options: dict[str, Any]) -> int:
    defaults = getattr(runner, "options", None)
    given = [options.get("shots"), getattr(defaults, "default_shots", None), getattr(runner, "default_shots", None)]
    given.append(getattr(defaults, "shots", None))
    return int(next((shots for shots in given if isinstance(shots, int | np.integer)), _USUAL_SHOTS))


def _asks(forms: Forms, runner: Any, pubs: Sequence[Any]) -> list[Ask]:
    """The PUBs' entries, in the order of their flattened results."""
    asks = []
    seen: dict[int, Form] = {}
    for pub in pubs:
        circuit = pub.circuit
        table: Floats
        if circuit.num_parameters:
            form = seen[id(circuit)] = seen.get(id(circuit)) or forms.of_parameterized(circuit)
            table = np.array(pub.parameter_values.as_array(circuit.parameters), dtype=float)
        else:
            form, table = forms.of_bound(circuit)
        readouts: Any = np.empty((), dtype=object)
        if isinstance(pub, EstimatorPub):
            readouts = np.frompyfunc(Observable, 1, 1)(pub.observables.sparse_observables_array())
        elif form.reads:
            readouts[()] = Counts(pub.shots)
        else:
            raise Unsupported("samples a circuit that measures nothing. Add measurements at its end")
        rows = np.broadcast_to(table, (*pub.shape, table.shape[-1]))
        readouts = np.broadcast_to(readouts, pub.shape)
        asks += [Ask(runner, form, rows[index], readouts[index]) for index in np.ndindex(*pub.shape)]
    return asks


def _by_pub(pubs: Sequence[Any], told: Sequence[Any]) -> list[tuple[Any, list[Any]]]:
    remaining = iter(told)
    return [(pub, list(islice(remaining, pub.size))) for pub in pubs]


def _estimator_result(pubs: Sequence[EstimatorPub], told: Sequence[Any]) -> PrimitiveResult:
    results = []
    for pub, means in _by_pub(pubs, told):
        evs = np.array([mean.value for mean in means]).reshape(pub.shape)
        stds = np.array([mean.stderr for mean in means]).reshape(pub.shape)
        data = DataBin(evs=evs, stds=stds, ensemble_standard_error=stds, shape=pub.shape)
        metadata = {"target_precision": pub.precision or 0.0, "shots": 0, "circuit_metadata": pub.circuit.metadata}
        results.append(PubResult(data, metadata))
    return PrimitiveResult(results, {"version": 2})


def _sampler_result(pubs: Sequence[SamplerPub], told: Sequence[Bits]) -> PrimitiveResult:
    results = []
    for pub, rows in _by_pub(pubs, told):
        circuit = pub.circuit
        bits = np.reshape(rows, (*pub.shape, -1, circuit.num_clbits))
        data = {
            register.name: _Shots(_packed(bits[..., [circuit.find_bit(bit).index for bit in register]]), register.size)
            for register in circuit.cregs
        }
        metadata = {"shots": pub.shots, "circuit_metadata": circuit.metadata}
        results.append(SamplerPubResult(DataBin(**data, shape=pub.shape), metadata))
    return PrimitiveResult(results, {"version": 2})


def _backend_result(backend: BackendV2, pubs: Sequence[SamplerPub], told: Sequence[Bits]) -> Result:
    experiments = []
    for pub, bits in zip(pubs, told, strict=True):
        circuit = pub.circuit
        packed = _packed(bits)
        first, which = distinct_rows(packed)
        names = np.array([hex(int.from_bytes(row.tobytes())) for row in packed[first]], dtype=object)
        data = {"counts": dict(zip(names, np.bincount(which).tolist(), strict=True)), "memory": names[which].tolist()}
        registers = [[register.name, register.size] for register in circuit.cregs]
        header = {"name": circuit.name, "creg_sizes": registers, "memory_slots": circuit.num_clbits}
        experiments.append({"shots": len(bits), "success": True, "data": data, "header": header})
    about = {"backend_name": backend.name, "backend_version": backend.backend_version, "job_id": HeldJob.ID}
    return Result.from_dict(about | {"success": True, "results": experiments})


def _packed(bits: Bits) -> Bits:
    """As in a `BitArray`, where the last byte holds the first bits."""
    return np.ascontiguousarray(np.packbits(bits, axis=-1, bitorder="little")[..., ::-1])


class _Shots(BitArray):
    """Qiskit's own counts take a turn of a Python loop for each shot, which would be most of the time of a run."""

    def _get_counts(self, *, loc: Any, converter: Callable[[bytes], Any]) -> dict[Any, int]:
        rows = (self.array if loc is None else self.array[loc]).reshape(-1, self.array.shape[-1])
        first, which = distinct_rows(rows)
        counts = np.bincount(which).tolist()
        return {converter(row.tobytes()): count for row, count in zip(rows[first], counts, strict=True)}


class HeldJob(BasePrimitiveJob):
    """A job that was never sent. It seems to be done, and its asks are answered when its result is first wanted."""

    ID = "not-submitted"

    def __init__(self, result: Callable[[], Any]) -> None:
        super().__init__(self.ID)
        self._result = result

    def result(self, *_: Any, **__: Any) -> Any:
        return self._result()

    def status(self) -> JobStatus:
        return JobStatus.DONE

    def done(self) -> bool:
        return True

    def in_final_state(self) -> bool:
        return True

    def wait_for_final_state(self, *_: Any, **__: Any) -> None:
        pass

    def running(self) -> bool:
        return False

    def cancelled(self) -> bool:
        return False

    def cancel(self) -> None:
        pass
