"""A tiny method that depends on no defaults, small problems, and a sampler that counts, rounds and fails."""

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.primitives import BaseSamplerV2
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qshotopt import BatchSampler, Energy, Optimizer, Request, Supervised
from qshotopt.optimizers.rules.schedules import Scheduled, at

X0 = [0.3, -0.2]


@dataclass(eq=False, kw_only=True)
class Descent(Optimizer):
    """Gradient descent with momentum, a little noise of its own, and `shots` on each side of each shift."""

    shots: Scheduled = 50
    rows: int | None = None

    def init(self, x0, context):
        return {"x": x0, "velocity": np.zeros(len(x0))}

    def request(self, state, context):
        shots = int(at(self.shots, context.progress))
        return Request(state["x"][None], shots, np.full(context.num_parameters, shots), self.rows)

    def update(self, state, estimate, context):
        velocity = 0.3 * state["velocity"] - 0.3 * estimate.gradient + 1e-3 * context.rng.normal()
        return {"x": state["x"] + velocity, "velocity": velocity}


def ansatz():
    circuit = QuantumCircuit(2)
    for qubit, angle in enumerate(ParameterVector("t", 2)):
        circuit.ry(angle, qubit)
    circuit.cx(0, 1)
    return circuit


def energy(field=0.5):
    return Energy(ansatz(), {"ZZ": 1.0, "XI": field, "IX": field, "IZ": 0.3})


def regression(rows):
    feature, circuit = Parameter("feature"), QuantumCircuit(1)
    circuit.rx(feature, 0)
    circuit.ry(Parameter("weight"), 0)
    inputs = np.linspace(0.1, 1, rows)
    return Supervised(circuit, "Z", inputs, np.cos(inputs) / 2, inputs=[feature])


class Meter(BaseSamplerV2):
    """Counts what it runs.

    Args:
        multiple, minimum: How it rounds shots up, without a word.
        faults: The exception to raise at a call, counted from 0, before anything is run.
        usage: The seconds that a job reports, from its shots and its number.
    """

    def __init__(self, *, multiple=1, minimum=1, faults=(), usage=None):
        self.inner, self.multiple, self.minimum = BatchSampler(), multiple, minimum
        self.faults, self.usage = dict(faults), usage
        self.shots = self.circuits = self.jobs = self.calls = 0
        self.seconds, self.pubs = [], []

    def run(self, pubs, *, shots=None):
        self.calls += 1
        if self.calls - 1 in self.faults:
            raise self.faults[self.calls - 1]
        pubs = [SamplerPub.coerce(pub, shots) for pub in pubs]
        pubs = [SamplerPub(pub.circuit, pub.parameter_values, self._rounded(pub.shots)) for pub in pubs]
        total = sum(pub.size * pub.shots for pub in pubs)
        self.seconds.append(self.usage and self.usage(total, self.jobs))
        self.pubs.append(pubs)
        self.shots += total
        self.circuits += sum(pub.size for pub in pubs)
        self.jobs += 1
        job = self.inner.run(pubs)
        job.usage = lambda: self.seconds[-1]
        return job

    def _rounded(self, shots):
        return -(-max(shots, self.minimum) // self.multiple) * self.multiple


def bill(counted):
    return counted.shots, counted.circuits, counted.jobs


def contents(result):
    """All of a result, in a form that `==` compares."""
    records = [result, *result.history]
    return [vars(record) | {"x": record.x.tolist(), "history": None} for record in records]
