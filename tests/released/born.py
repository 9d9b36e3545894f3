"""The Born machines whose checkpoints release 0.2 has left in `tests/data/release-2-born.zip`.

That release measured each as it was stated. The file was written by `python -m tests.released.born` in its checkout.
"""

import contextlib
import json
import pickle
import tempfile
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
from qiskit.circuit.library import real_amplitudes
from qiskit_aer.primitives import EstimatorV2

from qshotopt import NFT, Adam, Classes, ReadoutCorrection, SantaQlaus, Supervised
from tests.released.samples import DATA, _ctrl_c_at, summary

ARCHIVE = DATA / "release-2-born.zip"
BUDGET = 20_000
X0 = np.linspace(1, 2, 7)
SAMPLES = np.array([51, 48, 57, 51, 44, 60, 53, 49])
PROBABILITIES = np.bincount(SAMPLES, minlength=128)[None] / len(SAMPLES)


def machine(num_classes, y, loss="cross_entropy"):
    classes = Classes(num_classes, range(7))
    return Supervised(real_amplitudes(7, reps=0), classes, np.zeros((len(y), 0)), y, inputs=[], loss=loss)


def _adam_on_an_estimator(*args, seed, **options):
    return Adam(*args, primitive=EstimatorV2(options={"run_options": {"seed": seed}}), shots=400, **options)


RUNS = {
    "samples of few classes": (partial(machine, 4, SAMPLES % 4), SantaQlaus),
    "samples": (partial(machine, 128, SAMPLES), SantaQlaus),
    "probabilities": (partial(machine, 128, PROBABILITIES), SantaQlaus),
    "mitigation": (partial(machine, 128, SAMPLES), partial(SantaQlaus, mitigation=ReadoutCorrection())),
    "Estimator": (partial(machine, 128, PROBABILITIES, "squared"), _adam_on_an_estimator),
    "NFT": (partial(machine, 128, PROBABILITIES, "squared"), partial(NFT, shots=500)),
}


def freeze():
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(ARCHIVE, "x", zipfile.ZIP_DEFLATED) as archive:
        results = {}
        for name, (objective, method) in RUNS.items():
            hook = None
            for stage in (f"{name}, finished", f"{name}, half"):
                optimizer = method(BUDGET, seed=1, checkpoint=Path(folder, stage), hook=hook)
                with contextlib.suppress(KeyboardInterrupt):
                    optimizer.minimize(objective(), X0)
                results[stage] = summary(optimizer.last_result)
                archive.write(optimizer.checkpoint, f"{stage}.json")
                hook = _ctrl_c_at(max(optimizer.last_result.nit // 2, 1))
        archive.writestr("objective.pickle", pickle.dumps(machine(4, SAMPLES % 4)))
        archive.writestr("results.json", json.dumps(results))


if __name__ == "__main__":
    freeze()
