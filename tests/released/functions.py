"""Cost functions whose fit in release 0.2 left a rounding residue, and the checkpoints that it wrote for them.

`functions-2.zip` was written once, from the root of that release with this file and `samples.py` copied in, by

    python -m tests.released.functions
"""

import contextlib
import json
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator
from scipy.optimize import minimize

from qshotopt import SantaQlaus
from tests.released.samples import BUDGET, DATA, X0, _ctrl_c_at, summary

ARCHIVE = DATA / "functions-2.zip"
ANSATZ = real_amplitudes(2, reps=1)


def means(observables, x):
    return StatevectorEstimator().run([(ANSATZ, observables, x)]).result()[0].data.evs


FUNCTIONS = {
    "scaled": lambda x: means("ZZ", x) / 3,
    "terms": lambda x: means(["ZZ", "XI", "IX"], x) @ np.sqrt([2, 3, 5]),
}


def solve(optimizer, *costs):
    """The result for each function in turn."""
    return [minimize(cost, X0, method=optimizer) and optimizer.last_result for cost in costs]


def freeze():
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(ARCHIVE, "x", zipfile.ZIP_DEFLATED) as archive:
        whole = solve(SantaQlaus(BUDGET, seed=1, checkpoint=Path(folder, "both, finished.json")), *FUNCTIONS.values())
        results = {"both, finished": [*map(summary, whole)]}
        for (name, cost), result in zip(FUNCTIONS.items(), whole, strict=True):
            path = Path(folder, f"{name}, half.json")
            half = SantaQlaus(BUDGET, seed=1, checkpoint=path, hook=_ctrl_c_at(result.nit // 2))
            with contextlib.suppress(KeyboardInterrupt):
                solve(half, cost)
            results[path.stem] = summary(half.last_result)
        for name in results:
            archive.write(Path(folder, f"{name}.json"), f"{name}.json")
        archive.writestr("results.json", json.dumps(results))


if __name__ == "__main__":
    freeze()
