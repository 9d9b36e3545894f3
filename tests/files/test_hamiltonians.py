import json
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp

from qshotopt.files.hamiltonians import read_hamiltonian

pytestmark = pytest.mark.filterwarnings("ignore:.*repeat an earlier one")

quick = settings(max_examples=60, derandomize=True, database=None, deadline=None)
TERMS = {"III": -1.5, "IZX": 0.25, "YII": -0.002}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("hamiltonians") / "h"

    def read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return read_hamiltonian(path, **options)

    return read


def terms(found):
    return dict(found.operator.to_list())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "III -1.5\nIZX 0.25\nYII -2e-3",
        "# A comment\r\n-1.5\tiii\r\n\r\n+0.25\tizx  # another\r\n-.002\tyii\r\n",
        "-1.5 * III\n+ 0.25 * IZX\n- 0.002 * YII",
        "-1.5 III +\n0.25 IZX +\n-0.002 YII",
        "III: (-1.5+0j)\nIZX: (0.25-0j)\nYII: (-0.002)",
        "My model\nIII,-1.5\nIZX,0.25\nYII,-0.002",
        "III;-1,5\nIZX;0,25\nYII;-0,002",
        '"III","-1,5"\n"IZX","0,25"\n"YII","-0,002"',
        "III -1\nIZX 0.25\nIII -0.5\nYII -0.002\nZZZ 1\nZZZ -1",
        "pauli,coefficient\nIII,-1.5\nIZX,(0.25+0j)\n# A comment\nYII,-0.002",
        "Run 3;;\nWeight;Note;Pauli string\n-1,5;offset;III\n;;\n0,25;;IZX\n-2,00E-03;;YII",
        ",term,re,im\n0,III,-1.5,0\n1,IZX,0.25,0\n2,YII,-0.002,1e-17",
        "(-1.5+0j) [] +\n0.25 [X0 Z1] +\n-0.002 [Y2]",
        "QubitOperator:\n-1.5 [] + 0.25 [Z1 X0] - 0.002 [Y2]",
        "H = -1.5 * III + 0.25 * IZX - 2e-3 * YII",
        "-1.5 III + .25 IZX -\n0.002 YII",
        "III\n(-1.5+0j)\nIZX\n0.25\nYII\n-0.002",
        "-1,5\nIII\n0,25\nIZX\n-0,002\nYII",
        "-1.5 I0\n0.25 X0 Z1\n-0.002 Y2",
        '// Typed by hand\n{\n  "III": "-1.5",\n  // The coupling\n  "IZX": ["0.25", "0",],\n  "YII": -0.002,\n}',
        "I0 -1.5\nX_0*Z_1, 0.25\ny2: -0.002",
        "-1.5\n+ 0.25 X0Z1\n- 0.002 Y2",
        "0.25 (X0 Z1 - 6) - 0.002 Y2",
        "X0 Z1 - 0.75 X0 Z1 - 1.5 - 0.002 Y2",
        "  (-1.5) [I0]\n+ (-0.002) [Y2]\n+ (0.25) [X0 Z1]",
        "-1.5 * I([0, 1, 2]) + 0.25 * (X(0) @ Z(1)) + -0.002 * Y(2)",
        "(\n    -1.5 * I()\n  + 0.25 * (X(0) @ Z(1))\n  + (-0.002+0j) * Y(2)\n)",
        "-1.5*Identity(wires=[0]) + 0.25*qml.PauliX(0) @ qml.PauliZ(wires=1) - 0.002*PauliY(2)",
        "-1.500*I(q(0))+0.250*X(q(0))*Z(q(1))-0.002*Y(q(2))",
        "Hamiltonian:\nSparsePauliOp(['III', 'IZX', 'YII'],\n  coeffs=[-1.5e+00+0.j,  2.5e-01+0.j, -2.0e-03-0.j])",
        "op = SparsePauliOp.from_list([('III', -1.5), ('IZX', 0.25), ('YII', -0.002),])  # H2",
        "SparsePauliOp.from_sparse_list([('', [], -1.5), ('ZX', [1, 0], .25), ('Y', [2], -.002)], num_qubits=3)",
        "[('III', np.complex128(-1.5+0j)), (np.str_('IZX'), np.float64(0.25)), ('YII', -0.002)]",
        "('III', -1.5)\n('IZX', 0.25)\n('YII', -0.002)",
        "[-1.5+0j] III\n[ 0.25+0.j] IZX\n[-0.002] YII",
        "['III'] [-1.5+0.j]\n['IZX'] [0.25+0.j]\n['YII'] [-2.e-03+0.j]",
        "[-1.5] * I0 + [0.25+0j] * X0 Z1 + [-0.002] Y2",
        json.dumps({"result": {"qubit_op": TERMS}}),
        json.dumps({"H": list(TERMS.items())}),
        str(TERMS),
        "pauli;qubits;coefficient\nI;;-1.5\nZX;[1, 0];0.25\nY;2;-0.002",
        "term,qubits,coefficient (Ha)\nIII,3,-1.5\nIZX,3,0.25\nYII,3,-0.002",
        "term,coefficient\n[],-1.5\nX0 Z1,0.25\nY2,-0.002",
        json.dumps(list(TERMS.items())),
        json.dumps([[*t, 0] for t in TERMS.items()]),
        json.dumps({"": "(-1.5+0j)", "X0 Z1": 0.25, "Y2": -0.002}),
        json.dumps({"paulis": list(TERMS), "coeffs": list(TERMS.values())}),
        json.dumps({"paulis": [{"label": p, "coeff": {"real": c, "imag": 0}} for p, c in TERMS.items()]}),
        json.dumps(TERMS),
        json.dumps({"hamiltonian": {pauli[::-1]: [value, 0] for pauli, value in TERMS.items()}}, indent=1),
    ],
)
def test_every_format_gives_the_same_operator(read, text, encoding):
    assert terms(read(text, encoding)) == TERMS


@pytest.mark.parametrize(
    ("text", "default"),
    [
        ("XZ 1", "right"),
        ("pauli,value\nXZ,1", "right"),
        ('{"XZ": 1}', "right"),
        ('{"hamiltonian": {"XZ": [1, 0]}}', "left"),
    ],
)
def test_qubit_order(read, text, default):
    assert read(text).qubit_order == default
    assert terms(read(text, qubit_order="right")) == {"XZ": 1}
    assert terms(read(text, qubit_order="left")) == {"ZX": 1}
    with pytest.raises(ValueError, match="got 'big'"):
        read(text, qubit_order="big")


def test_numbered_qubits_have_no_order_to_choose(read):
    assert read("2 [X0 Z2]", qubit_order="left").operator == SparsePauliOp.from_sparse_list([("XZ", [0, 2], 2)], 3)


def test_the_occupation_follows_the_strings(read):
    data = {"hf_array": [1, 0, 0], "calculated_properties": {"FCI": {"energy": -1}}}
    text = json.dumps({"hamiltonian": {"ZII": [1, 0]}, "data": data})
    found = read(text)
    assert (terms(found), found.occupation, found.reference_energy) == ({"IIZ": 1}, (1, 0, 0), -1)
    assert read(text, qubit_order="right").occupation == (0, 0, 1)


def test_tiny_units_and_cancelling_imaginary_parts_are_kept(read):
    assert terms(read("ZZ 1e-24\nXX 1e-24j\nXX 2e-24-1e-24j")) == {"ZZ": 1e-24, "XX": 2e-24}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ZZ 1\nXX 0.5j", "line 2: 'XX' .* not Hermitian"),
        ("ZZ 1e-20j", "not Hermitian"),
        ("ZZ 1.7e308+1.7e308j", "not Hermitian"),
        ("ZZ 1e308\nZZ 1e308", "overflow"),
        ("ZZ nan", "'nan' is not a finite number"),
        ("ZZ 1e999", "not a finite number"),
        ("ZZ 2*3", "not a finite number"),
        ("ZZ 0.5\nXX 1,234", "line 2: the coefficient '1,234'"),
        ("ZZ (1.25)", "the sign of '.1.25.' is unclear"),
        ("pauli,coefficient\nZZ,(1.25)", "row 2, column 'coefficient': the sign"),
        ("ZZ 1\nX 1", "line 2: 'X' has 1 qubits but the first term has 2"),
        ("ZA 1\nZZ 1", "line 1: 'ZA 1' is not a term"),
        ("ZZ 1\nXX", "line 2: 'XX' is not a term"),
        ("1 ZZ 2", "is not a term"),
        ("II 1\nZZ 0", "no term but the identity"),
        ("# Nothing", "no term but the identity"),
        ("Z" * 157 + " 1", "157 qubits are past the limit of 156"),
        ("pauli,coefficient\nZQ,1", "row 2, column 'pauli': 'ZQ' is not a Pauli string"),
        ("pauli,coefficient\nZZ,", "row 2, column 'coefficient'"),
        ("pauli,weight,value\nZZ,1,2", "means the same as 'weight'"),
        ("pauli,re,im\nZZ,1,0.5", "not Hermitian"),
        ("1 [0^ 1]", "map a fermionic operator"),
        ("1 [X0 Z0]", "twice on qubit 0"),
        ("1 [X156]", "past the limit"),
        ("1 [X0] +\n2 [Z", "line 2: .* is not a term"),
        ("1 [X0] +\n2 [Z1] +\n", "line 2: .* cut off"),
        ("SparsePauliOp(['ZZ', 'XI', ...],\n coeffs=[1.+0.j, ..., 2.+0.j])", "line 1: .* cut short"),
        ("SparsePauliOp(['ZZ...'], coeffs=[1.+0.j])", "cut short"),
        ('[["ZZ", 1], ...]', "cut short"),
        ("1 [X0] +\n\N{HORIZONTAL ELLIPSIS}\n2 [Z1]", "line 2: .* cut short"),
        ("...\nZZ 1", "cut short"),
        ("SparsePauliOp(['ZZ', 'XI'], coeffs=[1.+0.j])", "2 strings but 1 coefficients"),
        ("SparsePauliOp(['ZZ'], coeffs=[1.+0.j", "cut off"),
        ("SparsePauliOp(['ZZ'], [1])\nSparsePauliOp(['ZZ'], [2])", "holds 2 operators"),
        ("[('ZZ', __import__('os').getpid())]", "'__import__' is unexpected"),
        ("[('ZZ', 2**9)]", "is unexpected"),
        ("[" * 50 + "('ZZ', 1)", "is unexpected"),
        ("(" * 500 + "Z0" + ")" * 500, "is not a term"),
        ("(\n0.5 * X(0)\n+ 0.5 * X(1)", "never closed"),
        ("ZZ\n1\nXX", "line 3: 'XX' is not a term"),
        ("2\n1.0 Z0 Z1\n0.5 X0", "line 1: '2' is not a term"),
        ("1.0 Z0 + 0.5\nZ1 + 0.5 X0", "line 2: .* is not a term"),
        ("1 ZZ\n0.5 X0", "mixed with numbered"),
        ("ZZ -0.5 -0.3", "not a finite number"),
        ("0.5 Z Z", "is not a term"),
        ("1 Z0 Q1\n1 Z1 Z2", "is not a term"),
        ("0.5 * X('a')", "is not a term"),
        ("distance,pauli,coefficient\n0.7,ZZ,1\n0.9,ZZ,2", "column 'distance': has 2 different values"),
        ("pauli,index,coefficient\nZ,0,1\nZ,1,2", "column 'index'"),
        ("pauli,q1,q2,coefficient\nZZ,0,2,1", "column 'q1': seems to hold qubits"),
        ("pauli,qubits,coefficient\nZZ,0,1", "for each qubit"),
        ("pauli,qubits,coefficient\nZZ,0 -1,1", "not a list of qubits"),
        ('[{"label": "ZZ", "coeff": 1, "distance": 0.7}]', "'distance' is not understood"),
        ("Fermionic Operator\nnumber spin orbitals=4", "is qiskit-nature's FermionicOp"),
        ("2\nhydrogen\nH 0 0 0\nH 0 0 0.74\n", "is an XYZ geometry"),
        ("OPENQASM 2.0;", "is a circuit"),
        ("p cnf 2 1\n1 -2 0", "DIMACS formula"),
        ("from qiskit import x\nZZ 1", "Python script"),
        ('{"cost": {"ZZ": 1}, "mixer": [["XI", 1]], "n": 2}', "each of the keys 'cost, mixer'"),
        ("[1] ZZ\n[2] XX", "not valid JSON"),
        ('{"ZZ": NaN}', "key 'ZZ'"),
        ('{"ZZ": true}', "not a finite number"),
        ('{"ZZ": "1,5"}', "not a finite number"),
        ('{"ZZ": ["1e999", 0]}', "not a finite number"),
        ('{"ZZ": 1, "ZZ": 2}', "appears twice"),
        ('{"ZZ": 1', "not valid JSON"),
        ("[1, 2]", "not a mapping"),
        ('{"hamiltonian": {"ZZ": 1}, "data": {"hf_array": [1]}}', "must be 2 zeros and ones"),
    ],
)
def test_bad_input_gets_one_line(read, text, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(text)
    assert "\n" not in str(caught.value)


def test_a_pickle_is_named_and_not_opened(tmp_path):
    (tmp_path / "h").write_bytes(pickle.dumps(TERMS))
    with pytest.raises(ValueError, match="is a Python pickle"):
        read_hamiltonian(tmp_path / "h")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# R = 0.7\nZZ 1\n# R = 0.9\nZZ 2", "1 of 2 terms repeat"),
        ("pauli,coefficient,sign\nZZ,1,-1\nXX,1,1", "column 'sign': is not understood"),
        ('{"paulis": [["ZZ", 1]], "offset": 0.7}', "not 'offset'"),
        ('{"sites": ["a"], "qubit_hamiltonian": {"Z": 1}}', "only 'qubit_hamiltonian' is read, and not 'sites'"),
    ],
)
def test_what_is_summed_or_left_out_is_said(read, text, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        read(text)
    assert [message in str(warning.message) for warning in caught] == [True]


def test_idle_qubits_count_where_the_file_names_them(read):
    assert terms(read("SparsePauliOp.from_sparse_list([('Z', [0], 1)], 3)")) == {"IIZ": 1}
    assert terms(read("0 * I([0, 1, 2]) + Z(0)")) == {"IIZ": 1}


@pytest.mark.parametrize(
    ("start", "term"),
    [("", "ZZ 0.5\n"), ("", "0.5 Z0 + "), ("pauli,value\n", "ZZ,1\n"), ("[", "('ZZ', 1), "), ("[", '["ZZ", 1], ')],
)
def test_reading_stops_at_the_limit_on_terms(read, monkeypatch, start, term):
    for module in ("terms", "literals", "hamiltonians", "hamiltonian_tables"):
        monkeypatch.setattr(f"qshotopt.files.{module}.MAX_TERMS", 100)
    with pytest.raises(ValueError, match="past the limit of 100;"):
        read(start + term * 300 + "? never reached")


def numbered_factors(label, style, between):
    return between.join(style.format(letter, qubit) for qubit, letter in enumerate(reversed(label)))


def full_repr(operator):
    with np.printoptions(floatmode="unique"):
        return repr(operator)


def lines(style, between="\n", head=""):
    """Writes each term in the style, from its string, coefficient and numbered factors."""

    def line(label, value):
        spaced, called = numbered_factors(label, "{}{}", " "), numbered_factors(label, "{}({})", " @ ")
        return style.format(string=label, value=value.real, complex=value, spaced=spaced, called=called)

    return lambda operator: head + between.join(line(*term) for term in operator.to_list())


WRITERS = {
    "string first": lines("{string} {value}"),
    "coefficient first": lines("{value},{string}"),
    "alternating": lines("{string}\n{complex}"),
    "one line": lines("{value} * {string}", " + "),
    "numbered": lines("{value} {spaced}"),
    "csv": lines("{string},{value}", head="pauli,coeff\n"),
    "openfermion": lines("{complex} [{spaced}]", " +\n"),
    "old pennylane": lines("({value}) [{spaced}]", "\n+ "),
    "pennylane": lines("{value} * ({called})", " + "),
    "print": full_repr,
    "to_list": lambda operator: str(operator.to_list()),
    "to_sparse_list": lambda operator: str(operator.to_sparse_list()),
    "json pairs": lambda operator: json.dumps([(label, value.real) for label, value in operator.to_list()]),
}


@pytest.mark.parametrize("form", WRITERS)
@settings(quick, max_examples=20)
@given(st.dictionaries(st.text("IXYZ", min_size=3, max_size=3), st.floats(-1e12, 1e12).filter(bool), max_size=6))
def test_round_trip(read, form, drawn):
    expected = {**drawn, "XYZ": 1.0}
    assert terms(read(WRITERS[form](SparsePauliOp.from_list(expected.items())))) == expected


@settings(quick, max_examples=300)
@given(
    st.lists(st.sampled_from([*'XZ01.,;-+[]{}()":#j \n', "ZZ 1\n", "pauli,value\n", "1 [X0]", "('Z',"]), max_size=12)
)
def test_garbage_is_read_or_refused_in_one_line(read, pieces):
    try:
        assert not read("".join(pieces)).operator.coeffs.imag.any()
    except ValueError as error:
        assert "hamiltonians" in str(error)
        assert "\n" not in str(error)
