"""Finds the terms of a Hamiltonian in nested lists and mappings, which come from JSON or from Python's print."""

import cmath
import re
import warnings
from collections.abc import Iterator
from itertools import chain
from typing import Any

from qshotopt._tables import FilePath, clean, quote
from qshotopt.files.grammar import parse_paulis
from qshotopt.files.terms import REMARKS, UNSIGNED, Term, numbered, on_qubits, parse_coefficient

_HOLDERS = ("hamiltonian", "paulis", "terms")
_LIKE_PAULIS = re.compile(r"[IXYZ]+|(?:[IXYZ]_?\d+ ?)+")
_MAX_DEPTH = 5  # At which terms are looked for under other keys.
_RECORD_KEYS = (("label", "pauli", "string", "term"), ("coeff", "coefficient", "weight", "value"), ("qubits",))


def document_terms(document: Any, path: FilePath) -> Iterator[Term]:
    """The terms of a mapping or a list, which may stand under a key."""
    holder = _holder(document, path) if isinstance(document, dict) else None
    if holder is not None:
        yield from _held_terms(document, holder, path)
    elif isinstance(document, dict):
        for key, value in document.items():
            yield _term(key, None, value, f"{path}, key {quote(key)}")
    elif isinstance(document, list):
        for number, entry in enumerate(document, 1):
            yield _entry_term(entry, f"{path}, term {number}")
    else:
        raise ValueError(f'{path}: {quote(document)} is not a mapping or list of terms; write one like {{"ZZ": 0.5}}.')


def _holder(document: dict[str, Any], path: FilePath) -> str | None:
    """The key with the terms: one of `_HOLDERS`, or else the only one that has any. `None` if the keys are terms."""
    keys = [key for key in _HOLDERS if key in document][:1]
    if not keys and not any(map(_LIKE_PAULIS.fullmatch, document)):
        keys = [key for key, value in document.items() if _has_terms(value, _MAX_DEPTH)]
    if len(keys) > 1:
        raise ValueError(f"{path}: has terms under each of the keys {quote(', '.join(keys), 80)}; keep one.")
    return keys[0] if keys else None


def _has_terms(value: Any, depth: int) -> bool:
    """Whether a Pauli string is a key in it, or stands in an entry of a list, as in a pair or a record."""

    def is_paulis(part: Any) -> bool:
        return isinstance(part, str) and _LIKE_PAULIS.fullmatch(part) is not None

    if isinstance(value, dict):
        return any(map(is_paulis, value)) or (depth > 0 and any(_has_terms(each, depth - 1) for each in value.values()))
    entries = value if isinstance(value, list) else []
    parts = (
        entry.values() if isinstance(entry, dict) else entry for entry in entries if isinstance(entry, dict | list)
    )
    return any(map(is_paulis, chain.from_iterable(parts)))


def _held_terms(document: dict[str, Any], holder: str, path: FilePath) -> Iterator[Term]:
    """`coeffs` may stand beside a list of strings, and `num_qubits` beside terms on numbered qubits."""
    held, coefficients, width = document[holder], document.get("coeffs"), document.get("num_qubits")
    if coefficients is not None:
        held, coefficients = (value if isinstance(value, list) else [value] for value in (held, coefficients))
        if len(held) != len(coefficients):
            raise ValueError(f"{path}: has {len(held)} strings but {len(coefficients)} coefficients; save it again.")
        held = [list(pair) for pair in zip(held, coefficients, strict=True)]
    is_first = True
    for term in document_terms(held, path):
        if is_first and isinstance(term.paulis, dict) and _is_index(width) and width:
            term = term._replace(paulis=numbered([(int(width) - 1, "I"), *term.paulis.items()], term.place))
        is_first = False
        yield term
    if others := [key for key in document if key not in (holder, "coeffs", "num_qubits", "data")]:
        warnings.warn(f"{path}: only {holder!r} is read, and not {quote(', '.join(others), 80)}.", stacklevel=2)


def _entry_term(entry: Any, place: str) -> Term:
    if isinstance(entry, dict):
        return _record_term(entry, place)
    match entry:
        case [str(letters), list(qubits), value]:
            return _term(letters, qubits, value, place)
        case [str(letters), value] | [value, str(letters)]:
            return _term(letters, None, value, place)
        case [str(letters), real, imaginary]:
            return _term(letters, None, [real, imaginary], place)
    raise ValueError(f'{place}: {quote(entry)} is not a mapping or a pair for a term; write one like ["ZZ", 0.5].')


def _record_term(record: dict[str, Any], place: str) -> Term:
    """Such as Aqua's `{"label": "ZZ", "coeff": {"real": 1.0, "imag": 0.0}}`."""
    keys = [next((name for name in names if name in record), "") for names in _RECORD_KEYS]
    if others := [key for key in record if key not in keys and not REMARKS.fullmatch(key.lower())]:
        raise ValueError(f"{place}: the key {quote(others[0])} is not understood; keep 'label', 'coeff' and 'qubits'.")
    letters, value, qubits = (record.get(key) for key in keys)
    if not isinstance(letters, str):
        raise ValueError(f"{place}: has no Pauli string under 'label'; add one.")
    return _term(letters, qubits, value, place)


def _term(letters: str, qubits: Any, value: Any, place: str) -> Term:
    letters = clean(letters)
    if qubits is None:
        return Term(place, parse_paulis(letters, place) if letters else {}, _coefficient(value, place))
    if not (isinstance(qubits, list) and all(map(_is_index, qubits))):
        raise ValueError(f"{place}: {quote(qubits)} is not a list of qubits; write one like [0, 1].")
    return Term(place, on_qubits(letters, [int(qubit) for qubit in qubits], place), _coefficient(value, place))


def _is_index(value: Any) -> bool:
    return isinstance(value, float) and value.is_integer() and value >= 0


def _coefficient(value: Any, place: str) -> complex:
    if isinstance(value, str):  # JSON has no complex numbers, so people save their text.
        return parse_coefficient(value, place)
    if isinstance(value, dict) and "real" in value and value.keys() <= {"real", "imag"}:
        value = [value["real"], value.get("imag", 0.0)]
    if isinstance(value, list) and len(value) == 2:
        return complex(real_number(value[0], place), real_number(value[1], place))
    return value if isinstance(value, complex) and cmath.isfinite(value) else real_number(value, place)


def real_number(value: Any, place: str) -> float:
    if isinstance(value, str) and re.fullmatch(f"[-+]?{UNSIGNED}", value):
        value = float(value)
    if not (isinstance(value, float) and cmath.isfinite(value)):
        raise ValueError(f"{place}: {quote(value)} is not a finite number; write one like -0.25.")
    return value
