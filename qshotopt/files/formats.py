"""Recognises formats that people bring but that are not read, so that a refusal can name them."""

import re

from qshotopt._tables import FilePath

_HEAD_BYTES = 2000  # In which a format shows, once its comments are gone.
_COMMENTED_HEAD_BYTES = 100_000
_COMMENT = re.compile(rb"(?m)^[ \t]*(#|//|%(?!%Matrix|PDF)).*")
_BYTE_ORDER_MARKS = b"\0\xef\xbb\xbf\xfe\xff"  # The bytes that any of them is made of.

_SAVE_TERMS = "load it in Python, and save print(op.to_list()) of a SparsePauliOp"
_SAVE_EDGES = "save the graph as an edge list, as networkx.write_weighted_edgelist does"
_SAVE_INTEGRALS = "compute its integrals, for instance with PySCF, and save them as an FCIDUMP"
_SAVE_CIRCUIT = "export the circuit as OpenQASM"
_SAVE_TABLE = "save it as CSV, for instance with pandas"

# What the file is, a pattern for its beginning, and the remedy.
_Format = tuple[str, bytes, str]
_ANY: tuple[_Format, ...] = (
    ("a Python pickle, which is never opened", rb"\A\x80[\x02-\x05]", "load it in Python, and save it as text"),
    ("a NumPy array", rb"\A\x93NUMPY", "load it in Python, and save it as text"),
    ("a Jupyter notebook", rb'\A\{\s*"cells": \[', "run it, and save what it builds"),
    ("a web page", rb"(?i)\A\s*<(!doctype html|html)", "download the raw file"),
    ("a Git LFS pointer", rb"\Aversion \S+git-lfs", "fetch the file itself with 'git lfs pull'"),
    ("a compressed file", rb"\A(\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf)", "unpack it"),
    ("a PDF or RTF document", rb"\A(%PDF|\{\\rtf)", "save it as plain text"),
    ("a MATLAB file", rb"\AMATLAB \d", "load it with scipy.io.loadmat, and save it as text"),
    ("a Parquet or Arrow table", rb"\A(PAR1\x15|ARROW1)", _SAVE_TABLE),
    ("an SQLite database", rb"\ASQLite format 3", _SAVE_TABLE),
    ("an ARFF table", rb"(?i)^[ \t]*@relation\s", "save it as CSV, as Weka can, or load it with scipy.io.arff"),
)
_SCRIPT: _Format = (
    "a Python script, which is never run",
    rb"^(import \w|from [\w.]+ import )",
    "run it, and save what it builds",
)
_NOT_TABLES: tuple[_Format, ...] = (
    ("an HDF5 file", rb"\A\x89HDF", _SAVE_TABLE),
    ("an SPSS, Stata or R data file", rb"\A(\$FL[23]@|<stata_dta>|RD[AX][23]\n)", _SAVE_TABLE),
    ("an XML document", rb"\A\s*<\?xml", _SAVE_TABLE),
    ("a JSON document", rb'\A[\s\[]*(\{\s*"[^"\n]*"\s*:|\[\s*\[)', _SAVE_TABLE),
    ("in the sparse LIBSVM format", rb"\A\s*[-+\d.]+ [1-9]\d*:\S+ \d+:\S+ \d+:\S|\A\S+ 1:\S+ 2:\S", _SAVE_TABLE),
)
_NOT_HAMILTONIANS: tuple[_Format, ...] = (
    _SCRIPT,
    ("an HDF5 file, as from OpenFermion or HamLib", rb"\A\x89HDF", _SAVE_TERMS),
    ("a circuit", rb"\AQISKIT|^OPENQASM\b", "pass it as the ansatz, beside a Hamiltonian"),
    ("qiskit-nature's FermionicOp", rb"^Fermionic Operator|FermionicOp\(", "map a fermionic operator to qubits first"),
    ("OpenFermion's FermionOperator", rb"^FermionOperator:|\[\d+\^ \d", "map a fermionic operator to qubits first"),
    ("Qiskit's SparseObservable", rb"<SparseObservable", "convert it with SparsePauliOp.from_sparse_observable"),
    ("a dense Operator", rb"\AOperator\(\[", "convert it with SparsePauliOp.from_operator"),
    ("an XYZ geometry", rb"\A\s*\d+\s*\n.*\n\s*[A-Z][a-z]?(\s+-?\d+(\.\d*)?){3}\s", _SAVE_INTEGRALS),
    ("a Molden file", rb"(?i)\[Molden Format\]", _SAVE_INTEGRALS),
    ("a GraphML or GEXF graph", rb"<(graphml|gexf)\b", _SAVE_EDGES),
    ("a GML graph", rb"^graph\s*\[", _SAVE_EDGES),
    ("a Graphviz graph", rb"^(strict )?(di)?graph\b[^\n]*\{", _SAVE_EDGES),
    ("a Pajek graph", rb"(?i)^\*vertices\b", _SAVE_EDGES),
    ("a node-link graph", rb'"multigraph":', _SAVE_EDGES),
    ("a Matrix Market file", rb"\A%%MatrixMarket", _SAVE_EDGES),
    ("a DIMACS formula or QUBO", rb"^p (w?cnf|qubo)\b", "convert it to Pauli terms first"),
    ("an LP or MPS model", rb"^(Subject To|ROWS)\s*$", "convert it with qiskit-optimization's to_ising"),
)
_NOT_CIRCUITS: tuple[_Format, ...] = (
    _SCRIPT,
    ("Cirq's JSON", rb'"cirq_type"', _SAVE_CIRCUIT),
    ("a Quil program", rb"^DECLARE \w+ (BIT|REAL)", _SAVE_CIRCUIT),
    ("a drawing of a circuit", "\N{BOX DRAWINGS LIGHT HORIZONTAL}".encode() * 2, _SAVE_CIRCUIT),
)


def refuse_other_than_hamiltonian(content: bytes, path: FilePath) -> None:
    _refuse(content, path, _ANY + _NOT_HAMILTONIANS, "a Hamiltonian")


def refuse_other_than_circuit(content: bytes, path: FilePath) -> None:
    _refuse(content, path, _ANY + _NOT_CIRCUITS, "a circuit")


def refuse_other_than_table(content: bytes, path: FilePath) -> None:
    _refuse(content, path, _ANY + _NOT_TABLES, "a table")


def _refuse(content: bytes, path: FilePath, formats: tuple[_Format, ...], wanted: str) -> None:
    head = content[:_COMMENTED_HEAD_BYTES].lstrip(_BYTE_ORDER_MARKS).replace(b"\0", b"")  # So UTF-16 looks like ASCII.
    head = _COMMENT.sub(b"", head)[:_HEAD_BYTES]  # A comment may mention anything.
    for name, pattern, remedy in formats:
        if re.search(pattern, head, re.MULTILINE):
            raise ValueError(f"{path}: is {name}, and is not read as {wanted}; {remedy}.")
