"""The calls whose files and pickles each release leaves behind, for every later one to open.

To freeze a release, check it out, copy this file in if it is newer, and run from its root

    python -m tests.released.samples NUMBER

That writes `release-NUMBER.zip` and `interface-NUMBER.json` to `tests/data`. Neither is ever written again.
"""

import contextlib
import dataclasses
import hashlib
import inspect
import io
import json
import operator
import pickle
import re
import sys
import tempfile
import zipfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from qiskit.circuit.library import real_amplitudes, z_feature_map
from qiskit_machine_learning.algorithms import VQC

import qshotopt
from qshotopt.cli.main import main

DATA = Path(__file__).parents[1] / "data"
BUDGET, SECONDS, X0 = 3000, 30, [0.3, -0.2, 0.5, 0.1]
ROWS, LABELS = np.array([[0.1, 0.2], [0.3, 0.1], [1.4, 1.2], [1.2, 1.5]]), np.array([0, 0, 1, 1])

_CLASSES = "SantaQlaus SimplifiedSantaQlaus Santa Adam ICANS GCANS Rosalin Refoqus SGLBO NFT MCMCVQA".split()  # noqa: SIM905
METHODS = {name: getattr(qshotopt, name) for name in _CLASSES}
METHODS |= {f"{name}.paper": method.paper for name, method in METHODS.items()}
METHODS["NFT.paper"] = partial(qshotopt.NFT.paper, shots=100)
METHODS["SantaQlaus with options"] = partial(
    qshotopt.SantaQlaus,
    backend="ibmq_bogota",
    mitigation=[qshotopt.ReadoutCorrection(min_shots=20), qshotopt.ZeroNoiseExtrapolation()],
    qpu_seconds=500,
    cost_model=qshotopt.CostModel(per_job=1),
)
METHODS["Adam with options"] = partial(
    qshotopt.Adam, shots=qshotopt.Schedule(10, 40), rule=qshotopt.ScaledParameterShift(), suffix_average=0.3
)
PICKLED = METHODS | {
    "QiskitOptimizer": partial(qshotopt.QiskitOptimizer, method="nft", shots=200),
    "Adam on a sampler": lambda *args, **options: qshotopt.Adam(
        *args, primitive=qshotopt.BatchSampler(noise_model=qshotopt.cnot_noise(0.02)), **options
    ),
}
# Runs on the loopback service: their options, and the jobs that are sent. The last of those is left in flight.
IN_FLIGHT = {
    "first step": ({"shot_budget": 20_000}, 1),
    "later step": ({"qpu_seconds": SECONDS, "mitigation": qshotopt.ReadoutCorrection()}, 3),
    "final estimate": ({"shot_budget": 20_000, "max_iterations": 1}, 2),
}


def energy():
    return qshotopt.Energy(real_amplitudes(2, reps=1), {"ZZ": 1.0, "XI": 0.5, "IX": 0.5})


def molecule():
    return qshotopt.task("lih", ansatz="excitations").objective


def diagonal():
    return qshotopt.CVaR(real_amplitudes(2, reps=1), {"ZZ": 1.0, "ZI": 0.5}, 0.3)


# From the second release on: an objective, its start and the options, for each stage of SantaQlaus and for tiles.
STAGES = {
    "exploring": (energy, X0, {"shot_budget": 50_000}),
    "exploring from a good start": (energy, [-2.356, 0.0, 0.0, -2.034], {"shot_budget": 50_000}),
    "refining": (molecule, [0.0] * 8, {"shot_budget": 200_000}),
    "learning": (lambda: qshotopt.task("iris").objective, None, {"shot_budget": 20_000}),
    "CVaR": (diagonal, X0, {"shot_budget": 20_000}),
    "tiles": (energy, X0, {"shot_budget": 10_000, "backend": "fake_guadalupe", "tiles": 2}),
}


def classifier(**options):
    optimizer = qshotopt.SantaQlaus(BUDGET, seed=1, **options)
    circuits = {"feature_map": z_feature_map(2, reps=1), "ansatz": real_amplitudes(2, reps=1)}
    last_bit = partial(operator.and_, 1)  # The default would be saved as byte code, which one Python alone reads.
    return VQC(**circuits, interpret=last_bit, output_shape=2, optimizer=optimizer, initial_point=np.array(X0))


def summary(result):
    """All of a result, as plain data."""
    return _figures(result) | {"nit": result.nit, "nfev": result.nfev, "history": digest(result.history)}


def digest(history):
    return hashlib.sha256(json.dumps([_figures(record) for record in history]).encode()).hexdigest()[:16]


def _figures(record):
    numbers = ("fun", "fun_stderr", "shots", "circuits", "jobs", "qpu_seconds")
    return {"x": record.x.tolist()} | {name: float(getattr(record, name)) for name in numbers}


def parameters(function):
    """The name, the kind and the default of each."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--[a-z][\w-]*[a-z\d](?![\w-])", text.getvalue())))


def _interface():
    """Each public name with its parameters, or with `None` if it is not called, and each command with its flags."""
    found = {}
    for name in qshotopt.__all__:
        found[name] = parameters(thing := getattr(qshotopt, name))
        if not inspect.isclass(thing):
            continue
        own = [base for base in thing.__mro__ if base.__module__.startswith("qshotopt")]
        members = {member for base in own for member in vars(base) if member == "__call__" or member[0] != "_"}
        for member in sorted(members - {parameter for parameter, _, _ in found[name]}):
            value = getattr(thing, member)
            if not member.startswith("set_") or not member.endswith("_request"):  # scikit-learn adds those.
                found[f"{name}.{member}"] = parameters(value) if inspect.isroutine(value) and callable(value) else None
    return found | {f"qshotopt {command}": flags(command) for command in ("vqe", "train", "predict", "compare")}


def _ctrl_c_at(iteration):
    def hook(record):
        if record.iteration == iteration:
            raise KeyboardInterrupt

    return hook


def _checkpoints(folder, results):
    for name, make in METHODS.items():
        whole = make(BUDGET, seed=1, checkpoint=folder / f"{name}, finished.json").minimize(energy(), X0)
        half = make(BUDGET, seed=1, checkpoint=folder / f"{name}, half.json", hook=_ctrl_c_at(max(whole.nit // 2, 1)))
        with contextlib.suppress(KeyboardInterrupt):
            half.minimize(energy(), X0)
        results |= {f"{name}, finished": summary(whole), f"{name}, half": summary(half.last_result)}


def _stages(folder, results):
    for name, (objective, x0, options) in STAGES.items():
        whole = qshotopt.SantaQlaus(seed=1, checkpoint=folder / f"{name}, finished.json", **options)
        results[f"{name}, finished"] = summary(whole.minimize(objective(), x0))
        hook = _ctrl_c_at(whole.last_result.nit // 2)
        half = qshotopt.SantaQlaus(seed=1, checkpoint=folder / f"{name}, half.json", hook=hook, **options)
        with contextlib.suppress(KeyboardInterrupt):
            half.minimize(objective(), x0)
        results[f"{name}, half"] = summary(half.last_result)


def _models(folder, results):
    for name, targets in (("QuantumClassifier", LABELS), ("QuantumRegressor", ROWS.sum(axis=1))):
        model = getattr(qshotopt, name)(shot_budget=BUDGET, random_state=1).fit(ROWS, targets)
        model.save(folder / f"{name}.json")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        results[name] = getattr(model, "predict_proba", model.predict)(ROWS).tolist()


def _pickles(folder, results):
    for name, make in PICKLED.items():
        optimizer = make(BUDGET, seed=1, max_iterations=2)
        results[f"{name}, pickled"] = summary(optimizer.minimize(energy(), X0))
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(optimizer))


def _classifiers(folder, results):
    whole = classifier().fit(ROWS, LABELS)
    whole.to_dill(str(folder / "VQC.dill"))
    half = classifier(checkpoint=folder / "VQC, half.json", hook=_ctrl_c_at(whole.fit_result.nit // 2))
    with contextlib.suppress(KeyboardInterrupt):
        half.fit(ROWS, LABELS)
    results |= {"VQC, pickled": summary(whole.fit_result), "VQC, half": summary(half.optimizer.last_result)}


def _runtime_runs(folder, results):
    """Beside each checkpoint go the requests that the service got, so that a test can give it the same jobs."""
    from tests.execution.fake_service import Fate, fake_service

    for name, (options, jobs) in IN_FLIGHT.items():
        with fake_service() as ibm, mock.patch.object(ibm, "_submit", wraps=ibm._submit) as submit:
            ibm.script(*[Fate()] * (jobs - 1), Fate(hang=True))
            optimizer = qshotopt.SantaQlaus(backend=ibm.backend, seed=1, checkpoint=folder / f"{name}.json", **options)
            with (
                mock.patch("qshotopt.execution.remote._sleep", side_effect=KeyboardInterrupt),
                contextlib.suppress(KeyboardInterrupt),
            ):
                optimizer.minimize(energy(), X0)
            (folder / f"{name}, requests.json").write_text(json.dumps([call.args[0] for call in submit.call_args_list]))
            results[name] = summary(optimizer.last_result)
            rehearsal = {"primitive": qshotopt.BatchSampler(), "checkpoint": folder / "rehearsal.json"}
            if name == "final estimate":
                dataclasses.replace(optimizer, **rehearsal).minimize(energy(), X0)


def freeze(number):
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        results = {}
        for write in (_checkpoints, _stages, _models, _pickles, _classifiers, _runtime_runs):
            write(Path(), results)
        Path("results.json").write_text(json.dumps(results))
        with zipfile.ZipFile(DATA / f"release-{number}.zip", "x", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(Path().iterdir()):
                archive.write(path)
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in _interface().items()]
    with (DATA / f"interface-{number}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    freeze(sys.argv[1])
