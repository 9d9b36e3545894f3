"""A stand-in for IBM's service, on loopback, for the real qiskit-ibm-runtime client.

    with fake_service() as ibm:
        ibm.script(Fate("failed", usage=3), Fate(hang=True))   # The next two jobs. Later ones succeed.
        ibm.outage("status", 10)                                # Ten 503s. The client itself retries five.
        run(SamplerV2(mode=ibm.backend))
        assert ibm.shots == ... and "qshotopt" in ibm.jobs[0].tags

Import `ibm` into a conftest to have it as a fixture. Another process reaches the service with `client(ibm.url)`.
While either is open, the process can connect to nothing else. Jobs run on an ideal `BatchSampler`. The Estimator
measures every qubit of the device, so it needs a small one.
"""

import copy
import json
import re
import threading
from collections import deque
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from qshotopt.simulator.sampler import BatchSampler
from tests.execution.loopback import CRN, TOKEN, access_token, client, error, serving

with suppress(ModuleNotFoundError):  # Without the client, only the tests that open a service are skipped.
    from ibm_quantum_schemas.common.tensor import CompressedTensorModel
    from ibm_quantum_schemas.executor.version_2_0 import QuantumProgramResultModel
    from qiskit_ibm_runtime import fake_provider
    from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
    from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS
    from qiskit_ibm_runtime.quantum_program.quantum_program import SamplexItem

BACKEND = "ibm_loopback"
CLIENT_ATTEMPTS = 6  # How many 503s it takes for one request of the client to fail.

_NOW = "2026-01-01T00:00:00Z"
_STATUSES = {"completed": "Completed", "failed": "Failed", "cancelled": "Cancelled", "timed out": "Cancelled"}


@dataclass(frozen=True)
class Fate:
    """What becomes of a job.

    Attributes:
        end: "completed", "failed", "cancelled" or "timed out".
        usage: The seconds that it reports: by default the service's `price`, if it started. "pending" never settles.
        started: Whether it got as far as running shots. A job that started runs all of them.
        hang: It stays queued until `release()`.
        late: For so many requests, its usage is still pending.
        confirmation: The status with which the service answers the submission, although it has accepted the job.
        round_up_to: It runs a multiple of this many shots, without a word.
    """

    end: str = "completed"
    usage: float | str | None = None
    started: bool = True
    hang: bool = False
    late: int = 0
    confirmation: int = 200
    round_up_to: int = 1
    reason: str = "The control electronics gave up."


@dataclass
class FakeJob:
    """A job that the service accepted. `shots` is what it has executed, over all of its circuits."""

    id: str
    tags: list
    session_id: str | None
    fate: Fate
    program: object = field(repr=False)
    status: str = "Queued"
    shots: int = 0
    usage: float = 0.0
    looks: int = 0
    result: str = field(default="", repr=False)


class FakeService:
    """The service's state. `service` and `backend` are the real client's objects."""

    def __init__(self, device, seed):
        self.url = self.service = self.backend = None
        self.jobs = []
        self.sessions = {}
        self.default_fate = Fate()
        self.price = lambda shots, rows: round(2 + 0.35e-3 * shots)  # IBM's bills are whole seconds.
        self.allowance = None  # The seconds that the instance may use, if it has a limit.
        self.on_poll = lambda job: None  # Called in the server's thread, before it answers about a job's status.
        self._configuration, self._properties = _device(device)
        self._fates = deque()
        self._outages = {}
        self._rng = np.random.default_rng(seed)
        self._lock = threading.RLock()

    @property
    def shots(self):
        """All shots executed so far."""
        return sum(job.shots for job in self.jobs)

    @property
    def seconds(self):
        """The usage of all jobs so far."""
        return sum(job.usage for job in self.jobs)

    def script(self, *fates):
        """Decide the next jobs. A string stands for `Fate(string)`."""
        self._fates.extend(Fate(fate) if isinstance(fate, str) else fate for fate in fates)

    def outage(self, where, requests, status=503):
        """Answer the next requests for "submit", "list", "status", "results" or "metrics" with an error."""
        self._outages[where] = [status] * requests

    def release(self):
        """Let the hanging jobs meet their fate."""
        with self._lock:
            for job in self.jobs:
                if job.status == "Queued":
                    self._finish(job)

    def recalibrate(self, qubits, factor):
        """Multiply the readout error of these qubits. A client that is made afterwards sees it."""
        self._properties = copy.deepcopy(self._properties)
        for entry in (entry for qubit in qubits for entry in self._properties["qubits"][qubit]):
            if entry["name"] == "readout_error":
                entry["value"] *= factor

    def close_sessions(self):
        """As when they time out: the client is not told."""
        for session in self.sessions.values():
            session.update(state="closed", accepting_jobs=False)

    def answer(self, method, path, body, query=None):
        """The status and the content of the response."""
        routes = {
            "POST /identity/token": lambda: (200, access_token()),
            "POST /v3/resources/search": lambda: (200, {"items": [_INSTANCE]}),
            "GET /catalog/.*": lambda: (200, {"overview_ui": {"en": {"display_name": "Test"}}}),
            "GET /instances/usage": self._usage,
            "GET /backends": lambda: (200, {"devices": [{"name": BACKEND, "status": {"name": "online"}}]}),
            "GET /backends/[^/]+/configuration": lambda: (200, self._configuration),
            "GET /backends/[^/]+/properties": lambda: (200, self._properties),
            "GET /backends/[^/]+/status": lambda: (200, {"state": True, "status": "active"}),
            "POST /sessions": lambda: self._open_session(json.loads(body)),
            "GET /sessions/([^/]+)": lambda name: (200, self.sessions[name]),
            "(?:PATCH|DELETE) /sessions/([^/]+).*": self._close_session,
            "POST /jobs": lambda: self._down("submit") or self._submit(json.loads(body)),
            "GET /jobs": lambda: self._down("list") or self._list(query["tags"]),
            "POST /jobs/([^/]+)/cancel": self._cancel,
            "GET /jobs/([^/]+)/?(results|metrics|)": self._about_job,
        }
        for pattern, route in routes.items():
            if match := re.fullmatch(pattern, f"{method} {path}"):
                with self._lock:
                    return route(*match.groups())
        return error(404, f"No route for {method} {path}")

    def _usage(self):
        if self.allowance is None:
            return 200, {}
        limit = {"usage_limit_seconds": self.allowance, "usage_limit_reached": self.seconds >= self.allowance}
        return 200, {"usage_consumed_seconds": self.seconds, **limit}

    def _down(self, where):
        if statuses := self._outages.get(where):
            return error(statuses.pop(), f"Could not serve the request with the key {TOKEN}")
        return None

    def _open_session(self, request):
        name = f"session-{len(self.sessions)}"
        self.sessions[name] = {"id": name, "mode": request["mode"], "state": "open", "accepting_jobs": True}
        return 200, self.sessions[name]

    def _close_session(self, name):
        self.sessions[name].update(state="closed", accepting_jobs=False)
        return 200, {}

    def _submit(self, request):
        session = request.get("session_id")
        if session and not self.sessions[session]["accepting_jobs"]:
            return error(409, "Session has been closed.", 1217)
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[request["params"]["schema_version"]]
        model = converter.model.model_validate(request["params"])
        program, _ = converter.decoder(model)
        program.passthrough_data = model.quantum_program.passthrough_data  # It goes back as it came.
        fate = self._fates.popleft() if self._fates else self.default_fate
        job = FakeJob(f"job-{len(self.jobs)}", request.get("tags", []), session, fate, program)
        self.jobs.append(job)
        if not fate.hang:
            self._finish(job)
        if fate.confirmation != 200:
            return error(fate.confirmation, "The gateway lost the answer.")
        return 200, {"id": job.id, "backend": BACKEND}

    def _list(self, tags):
        jobs = [self._described(job) for job in reversed(self.jobs) if set(tags) <= set(job.tags)]
        return 200, {"jobs": jobs, "count": len(jobs)}

    def _cancel(self, name):
        job = next(job for job in self.jobs if job.id == name)
        if job.status != "Queued":
            return error(409, "The job has ended.")
        job.fate = Fate("cancelled", started=False)
        self._finish(job)
        return 200, {}

    def _finish(self, job):
        fate = job.fate
        if fate.started:
            shots = -(-job.program.shots // fate.round_up_to) * fate.round_up_to
            rows = sum(item.size() for item in job.program.items)
            job.shots, job.usage = shots * rows, self.price(shots * rows, rows)
            if fate.end == "completed":
                job.result = _execute(job.program, shots, self._rng)
        if isinstance(fate.usage, int | float):
            job.usage = fate.usage
        job.status = _STATUSES[fate.end]

    def _about_job(self, name, what):
        job = next((job for job in self.jobs if job.id == name), None)
        if down := self._down(what or "status"):
            return down
        if job is None:
            return error(404, "Job not found.", 1291)
        if what == "results":
            return 200, job.result
        if what == "metrics":
            job.looks += 1
            settled = job.status != "Queued" and job.fate.usage != "pending" and job.looks > job.fate.late
            usage = {"status": "complete", "qpu_charge_time_seconds": job.usage} if settled else {"status": "pending"}
            return 200, {"usage": usage, "timestamps": {"created": _NOW, "running": _NOW if job.shots else None}}
        self.on_poll(job)
        return 200, self._described(job)

    def _described(self, job):
        state = {"status": job.status}
        if job.status == "Failed":
            state |= {"reason": job.fate.reason, "reason_code": 9999}
        elif job.status == "Cancelled" and job.fate.end == "timed out":
            state |= {"reason": "RAN TOO LONG", "reason_code": 1305}
        about = {"id": job.id, "backend": BACKEND, "program": {"id": "executor"}, "session_id": job.session_id}
        return {**about, "state": state, "tags": job.tags, "created": _NOW}


_INSTANCE = {"crn": CRN, "name": "test", "service_plan_unique_id": "plan", "doc": {"extensions": {"a": 1}}, "tags": []}


@cache
def _device(name):
    fake = getattr(fake_provider, name)
    configuration, properties = (
        json.loads(Path(fake.dirname, file).read_text()) for file in (fake.conf_filename, fake.props_filename)
    )
    return {**configuration, "backend_name": BACKEND}, properties


def _execute(program, shots, rng):
    sampler, items = BatchSampler(seed=rng), []
    for item in program.items:
        if isinstance(item, SamplexItem):
            item.samplex.finalize()
            arrays = broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
            values = arrays.pop("parameter_values")
        else:
            arrays, values = {}, item.circuit_arguments
        data = sampler.run([(item.circuit, values, shots)]).result()[0].data
        arrays |= {name: bits.to_bool_array(order="little") for name, bits in data.items()}
        results = {name: CompressedTensorModel.from_numpy(array) for name, array in arrays.items()}
        items.append({"results": results, "metadata": {}})
    return QuantumProgramResultModel(
        data=items,
        metadata={"chunk_timing": []},
        passthrough_data=program.passthrough_data,
        semantic_role=program._semantic_role,
    ).model_dump_json()


@contextmanager
def fake_service(device="FakeManilaV2", seed=0):
    """A running `FakeService`, with one backend that has the target of `device`."""
    pytest.importorskip("qiskit_ibm_runtime")
    fake = FakeService(device, seed)
    with serving(fake.answer) as fake.url, client(fake.url) as fake.service:
        fake.backend = fake.service.backend(BACKEND)
        yield fake


@pytest.fixture
def ibm():
    with fake_service() as fake:
        yield fake
