"""Reads a Hamiltonian: tells the file's format from its content, and hands it to that format's reader."""

import re
from dataclasses import dataclass
from itertools import islice
from typing import Any

from qiskit.quantum_info import SparsePauliOp

from qshotopt._tables import FilePath, decode, parse_json, quote, read_bytes, take_separator_line
from qshotopt.files.fcidump import is_fcidump, parse_fcidump
from qshotopt.files.formats import refuse_other_than_hamiltonian
from qshotopt.files.graphs import is_graph, parse_graph
from qshotopt.files.hamiltonian_documents import document_terms, real_number
from qshotopt.files.hamiltonian_lines import line_terms, without_arrays
from qshotopt.files.hamiltonian_tables import find_table, table_terms
from qshotopt.files.literals import parse_literal, starts_literal
from qshotopt.files.terms import MAX_TERMS, QubitOrder, content_lines, sum_terms, too_many_terms
from qshotopt.studies.graphs import Graph

_QUOTED_PAULIS = re.compile(r'"[IXYZ][IXYZ\d ]*"')
_NOT_JSON = re.compile(r"""(?:[^"'(.]|"[^"]*"|\.(?!\.\.))*+['(.]""")  # Outside strings, a mark that only Python has.
_JSON_COMMENT = re.compile(r"^[ \t]*//.*", re.MULTILINE)
_TRAILING_COMMA = re.compile(r'("(?:[^"\\\n]|\\.)*+"?)|,(?=\s*+[\]}])')  # Strings are matched, so that they are kept.
_TITLE = re.compile(r"\A(?:[^\n\d\[{(,;\t]*\n)+")


@dataclass(frozen=True)
class HamiltonianFile:
    """A Hamiltonian, and what its file says about it.

    Attributes:
        operator: In Qiskit's order, with real coefficients and repeated terms summed.
        qubit_order: The end of the file's Pauli strings at which qubit 0 was taken to be. It is `None` if the file
            numbers its qubits.
        occupation: The Hartree-Fock bit of each qubit of `operator`, qubit 0 first, if the file has them.
        reference_energy: The FCI energy, if the file has it.
        graph: If the file is a graph, that graph. The operator is then minus its cut.
    """

    operator: SparsePauliOp
    qubit_order: QubitOrder | None
    occupation: tuple[int, ...] | None = None
    reference_energy: float | None = None
    graph: Graph | None = None


def read_hamiltonian(path: FilePath, *, qubit_order: QubitOrder | None = None) -> HamiltonianFile:
    """Read Pauli terms as text, CSV or JSON, a molecule's FCIDUMP, or a graph as its MaxCut problem.

    Args:
        path: The file. Its format is recognised by content, and nothing in it is evaluated.
        qubit_order: The end of a Pauli string that is qubit 0. The default is Qiskit's `"right"`, except in a
            molecule file (JSON with a mapping under `hamiltonian`). Formats that number their qubits ignore this.

    Raises:
        ValueError: With one line that names the term at fault and the remedy.
    """
    if qubit_order not in (None, "left", "right"):
        raise ValueError(f"qubit_order must be 'left' or 'right', got {qubit_order!r}.")
    content = read_bytes(path)
    refuse_other_than_hamiltonian(content, path)
    text = decode(content, path)
    if is_fcidump(text):
        operator, occupation = parse_fcidump(text, path)
        return HamiltonianFile(operator, None, occupation)
    untitled = _TITLE.sub(lambda title: "\n" * title[0].count("\n"), _JSON_COMMENT.sub("", text))
    _, first_line = next(content_lines(untitled, path), ("", ""))
    if starts_literal(without_arrays(first_line)):
        return _from_document(_parse_document(untitled, path), path, qubit_order)
    if table := find_table(text, path):
        return HamiltonianFile(*sum_terms(table_terms(table), path, qubit_order or "right"))
    text = take_separator_line(text)[1]
    if is_graph(text):
        graph = parse_graph(text, path)
        return HamiltonianFile(graph.operator(), None, graph=graph)
    return HamiltonianFile(*sum_terms(line_terms(text, path), path, qubit_order or "right"))


def _parse_document(text: str, path: FilePath) -> Any:
    if not text.lstrip().startswith(("[", "{")) or _NOT_JSON.match(text):
        return parse_literal(text, path)
    # The JSON parser cannot stop halfway. A molecule file may hold further operators beside its Hamiltonian.
    if next(islice(_QUOTED_PAULIS.finditer(text), 2 * MAX_TERMS, None), None):
        raise too_many_terms(path)
    return parse_json(_TRAILING_COMMA.sub(r"\1", text), path)


def _from_document(document: Any, path: FilePath, qubit_order: QubitOrder | None) -> HamiltonianFile:
    order = qubit_order or ("left" if isinstance(_lookup(document, "hamiltonian"), dict) else "right")
    operator, used_order = sum_terms(document_terms(document, path), path, order)

    bits = _lookup(document, "data", "hf_array")
    occupation = None
    if bits is not None:
        if not (isinstance(bits, list) and len(bits) == operator.num_qubits and all(bit in (0, 1) for bit in bits)):
            raise ValueError(f"{path}, hf_array: {quote(bits)} must be {operator.num_qubits} zeros and ones; mend it.")
        # The bits line up with the letters of the strings, so they turn round with them.
        occupation = tuple(int(bit) for bit in (reversed(bits) if used_order == "right" else bits))

    energy = _lookup(document, "data", "calculated_properties", "FCI", "energy")
    reference = None if energy is None else real_number(energy, f"{path}, FCI energy")
    return HamiltonianFile(operator, used_order, occupation, reference)


def _lookup(document: Any, *keys: str) -> Any:
    for key in keys:
        document = document.get(key) if isinstance(document, dict) else None
    return document
