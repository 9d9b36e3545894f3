"""The names that the commands accept. They are repeated here, since the modules that define them load slowly."""

import os
import re

ENERGY_TASKS = ("tfim:N", "heisenberg:N", "maxcut:N", "h2", "h3+", "h4", "lih")
LEARNING_TASKS = ("iris", "wine", "regression", "regression:10")
ANSATZES = ("ry_rz", "real_amplitudes", "efficient_su2", "qaoa", "excitations", "qubit_excitations", "adaptive")
OPTIMIZERS = (
    *("santaqlaus", "icans", "gcans", "rosalin", "refoqus", "sglbo"),
    *("adam", "nft", "mcmc-vqa", "santa", "simplified-santaqlaus"),
)
PEERS = ("qiskit-spsa", "qiskit-nft", "qiskit-cobyla")
MITIGATIONS = ("auto", "reference", "readout", "zne", "pec")


def is_name(text: str, names: tuple[str, ...], what: str) -> bool:
    """Whether it is a built-in name, and not a path. A name wins over a file that is called the same."""
    key = text.strip().lower()
    if is_path(text):
        return False
    if key.partition(":")[0] in [name.partition(":")[0] for name in names]:
        return True
    if os.path.exists(text):
        return False
    if what == "problem" and key in LEARNING_TASKS:
        raise ValueError(f"{key} is not an energy; use 'qshotopt compare {key}', or 'qshotopt train' on a table.")
    raise ValueError(f"Unknown {what} {text!r}; use {', '.join(names)} or the path of a file.")


def is_path(text: str) -> bool:
    """No name has a dot or a slash."""
    return re.search(r"[./\\]", text) is not None


def split_optimizer(name: str) -> tuple[str, str | None]:
    """The method, and what follows its colon: `paper`, or the shots for each value of one of Qiskit's."""
    method, colon, variant = name.strip().lower().replace("_", "-").partition(":")
    if method not in OPTIMIZERS + PEERS:
        raise ValueError(f"Unknown optimizer {name!r}; use {', '.join(OPTIMIZERS + PEERS)}.")
    if method in OPTIMIZERS and colon and variant != "paper":
        raise ValueError(f"Unknown settings {name!r}; use {method}, or {method}:paper for the published ones.")
    return method, variant if colon else None
