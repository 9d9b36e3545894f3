"""Finds a calibration by name or path, and makes an Aer backend of it."""

import os
import re
from functools import lru_cache
from importlib import resources
from pathlib import Path

from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.backends.backendconfiguration import AerBackendConfiguration
from qiskit_aer.noise import NoiseModel

from qshotopt._tables import FilePath, parse_json, quote, read_text
from qshotopt.devices._calibration import Calibration, without_dead_parts
from qshotopt.devices._calibration_csv import parse_calibration_csv
from qshotopt.devices._calibration_json import parse_properties
from qshotopt.devices._noise import calibrated_noise, depolarizing_noise

MAX_DEVICE_QUBITS = 2_000

_ONE_QUBIT_ERROR, _TWO_QUBIT_ERROR = 1e-3, 1e-2
_DEPOLARIZING_QUBITS = 32
_DEPOLARIZING_GATES = {
    "rz": 0.0,
    **dict.fromkeys(["id", "rx", "ry", "h", "sx", "x"], _ONE_QUBIT_ERROR),
    **dict.fromkeys(["cx", "cz", "rzz"], _TWO_QUBIT_ERROR),
}


def load_backend(name_or_path: FilePath) -> AerSimulator:
    """An Aer backend with a device's target and noise.

    Qubits keep their physical numbers. Dead qubits and couplers have no instructions in the target, so nothing can be
    transpiled onto them. Qiskit steers round them at optimization levels 2 (its default) and 3, and may fail at lower
    ones. The noise is in ``backend.options.noise_model``. Each call returns a backend of its own, which you may change.

    Args:
        name_or_path: ``"ibmq_bogota"`` (Table I of the SGLBO paper), ``"depolarizing"`` (``depolarizing_noise()`` on
            fully connected qubits), a fake backend of qiskit-ibm-runtime like ``"fake_manila"``, or the path of a
            backend-properties JSON or of a calibration CSV from IBM.

    Raises:
        ValueError: If the name is unknown or the file is faulty, with one line that says what to do.
    """
    return _build(*_find(name_or_path))


def shared_backend(name_or_path: FilePath) -> AerSimulator:
    """What `load_backend` gives, but built once in a process. It must not be changed, run, or handed to a user."""
    return _build_once(*_find(name_or_path))


def _build(source: str, text: str | None) -> AerSimulator:
    if text is None:
        return _simulator(source, _depolarizing_target(), depolarizing_noise(_ONE_QUBIT_ERROR, _TWO_QUBIT_ERROR))
    calibration = without_dead_parts(_parse(text, source), source)
    if len(calibration.qubits) > MAX_DEVICE_QUBITS:
        raise ValueError(f"{source}: has {len(calibration.qubits)} qubits; keep at most {MAX_DEVICE_QUBITS}.")
    stem = os.path.splitext(os.path.basename(source))[0]
    return _simulator(stem, _target(calibration), calibrated_noise(calibration))


_build_once = lru_cache(maxsize=8)(_build)


def _find(name_or_path: FilePath) -> tuple[str, str | None]:
    """The backend's proper name or path, and the text of its calibration. The depolarizing one has none."""
    source = os.fspath(name_or_path)
    name = source.strip().casefold() if isinstance(name_or_path, str) else ""
    if name == "depolarizing":
        return name, None
    files = resources.files("qshotopt.noise_models").iterdir()
    bundled = {file.name.rpartition(".")[0]: file for file in files if file.name.endswith((".csv", ".json"))}
    if name in bundled:
        return name, bundled[name].read_text(encoding="utf-8")
    if os.path.isfile(source) or not re.fullmatch(r"[\w-]+", name):
        return source, read_text(source)
    if name.startswith("fake"):
        return _find_fake(source)
    raise ValueError(
        f"Unknown backend {quote(source)}; use {', '.join(sorted([*bundled, 'depolarizing']))}, a fake backend of "
        "qiskit-ibm-runtime like fake_manila, or the path of a calibration CSV or JSON."
    )


@lru_cache(maxsize=8)
def _parse(text: str, source: str) -> Calibration:
    """Remembered by the text, so that a file which has changed is parsed again."""
    if text.lstrip().startswith(("{", "[", "//")):
        return parse_properties(parse_json(text, source), source)
    return parse_calibration_csv(text, source)


def _find_fake(name: str) -> tuple[str, str]:
    try:
        from qiskit_ibm_runtime import fake_provider
    except ImportError:
        raise ValueError(f"The backend {quote(name)} needs qiskit-ibm-runtime; install 'qshotopt[ibm]'.") from None

    def key(spelling: str) -> str:
        return re.sub(r"[\s_-]|v2$", "", spelling.casefold())

    fakes = {fake.backend_name: fake for fake in vars(fake_provider).values() if getattr(fake, "props_filename", None)}
    for known, fake in fakes.items():
        if key(name) in (key(known), key(fake.__name__)):
            # The backend's own reader spends ten times as long, mostly on the dates in the file.
            return known, Path(fake.dirname, fake.props_filename).read_text(encoding="utf-8")
    raise ValueError(f"Unknown fake backend {quote(name)}; use one of {', '.join(sorted(fakes))}.")


def _target(calibration: Calibration) -> Target:
    live = {(index,): qubit for index, qubit in enumerate(calibration.qubits) if qubit.operational}
    instructions: dict[str, dict[tuple[int, ...], InstructionProperties | None]] = {}
    for gate in calibration.gates:
        instructions.setdefault(gate.name, {})[gate.qubits] = InstructionProperties(gate.duration, gate.error)
    instructions["measure"] = {
        index: InstructionProperties(qubit.readout_duration, qubit.readout_error) for index, qubit in live.items()
    }
    instructions["reset"] = instructions["delay"] = dict.fromkeys(live)

    target = Target(qubit_properties=[QubitProperties(qubit.t1, qubit.t2) for qubit in calibration.qubits])
    operations = get_standard_gate_name_mapping()
    for name, properties in instructions.items():
        target.add_instruction(operations[name], dict(properties))
    return target


def _depolarizing_target() -> Target:
    target = Target(num_qubits=_DEPOLARIZING_QUBITS)
    operations = get_standard_gate_name_mapping()
    for name, error in {**_DEPOLARIZING_GATES, "measure": 0.0, "reset": 0.0, "delay": 0.0}.items():
        target.add_instruction(operations[name], {None: InstructionProperties(error=error)})
    return target


def _simulator(name: str, target: Target, noise_model: NoiseModel) -> AerSimulator:
    """What ``AerSimulator.from_backend`` builds, for a target that belongs to no backend."""
    coupling_map = target.build_coupling_map()
    configuration = AerBackendConfiguration(
        backend_name=f"aer_simulator_from({name})",
        backend_version="1",
        n_qubits=target.num_qubits,
        basis_gates=list(target.operation_names),
        gates=[],
        max_shots=10**6,
        coupling_map=None if coupling_map is None else list(coupling_map.get_edges()),
        description=f"Noisy simulator of {name}",
    )
    return AerSimulator(configuration=configuration, target=target, noise_model=noise_model)
