import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qshotopt.files.hamiltonians import read_hamiltonian
from qshotopt.studies.graphs import Graph

EDGES = {(0, 1): 1.0, (1, 2): 2.5, (0, 2): -1.0}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("graphs") / "g"

    def read(text):
        path.write_text(text, encoding="utf-8")
        return read_hamiltonian(path)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "0 1 1\n1 2 2.5\n2 0 -1",
        "# A comment\r\n10\t20\t1\r\n\r\n20\t30\t2,5\r\n10\t30\t-1\r\n",
        "My graph\n0, 1, 1\n1, 2, 2.5\n0, 2, -1",
        "0 1 {}\n1 2 {'weight': 2.5}\n0 2 {'weight': np.float64(-1.0)}",
        "0 1 1\n1 0 1\n1 2 2.5\n2 1 2.5\n0 2 -1\n2 0 -1",
        "u;v;w\n0;1;1\n1;2;2,5\n0;2;-1",
        'Run 3,,\nSource,Target,Weight\nNew York,X,1\nX,"Rome, Italy",2.5\nNew York,"Rome, Italy",-1',
        "Salt Lake City,Rio de Janeiro,1\nRio de Janeiro,Rome,2.5\nRome,Salt Lake City,-1",
        "from,to,weight\nOslo,A;B,1\nA;B,Rome,2.5\nRome,Oslo,-1\nOslo,Rome,-1",
        "to,from,weight\nb,a,1\nc,b,2.5\na,c,-1",
        "node1,node2,weight\n0,1,1\n1,2,2.5\n0,2,-1",
        ",weight,from,to,note\n0,1,0,1\n1,2.5,1,2,long\n2,-1,0,2,",
        "node1 node2 1\nnode2 node3 2.5\nnode1 node3 -1",
        "a b 1\nb c 2.5\nc a -1",
        "c A DIMACS file, 1993\np edge 3 3\ne 1 2\ne 2 3 2.5\nc\ne 1 3 -1",
        "3 3\n1 2 1\n2 3 2.5\n1 3 -1",
        "3\n0 1 1\n1 2 2.5\n2 0 -1",
        "# Vertices, then edges\n3,,\n3,,\na,b,1\nb,c,2.5\nc,a,-1",
        "source,target,weight\n0,1.0,1\n1,2.0,2.5\n2,0.0,-1",
    ],
)
def test_every_format_gives_the_same_graph(read, text):
    assert read(text).graph.edges == EDGES


def test_vertices(read):
    assert read("10 9\n9 2").graph.vertices == ("2", "9", "10")
    assert read("p edge 3 1\ne 1 3").graph == Graph(("1", "2", "3"), {(0, 2): 1.0})


@pytest.mark.parametrize(
    ("text", "vertices"),
    [("4\n0 1\n1 2", "0123"), ("4\n1 2\n2 3", "1234"), ("2\n0 1\n1 2", "012"), ("4\n2\n0 1\n1 3", "0123")],
)
def test_a_count_above_the_edges(read, text, vertices):
    assert read(text).graph.vertices == tuple(vertices)


@pytest.mark.parametrize("other", ["sao paulo", "Sao_Paulo", "SaoPaulo", "Sao Paulo.", "São Paulo", "'Sao Paulo'"])
def test_a_vertex_in_two_spellings_is_refused(read, other):
    with pytest.raises(ValueError, match=f"line 3: .*{other}.* and the earlier 'Sao Paulo'"):
        read(f"from,to\nSao Paulo,Rio\nLima,{other}")


def test_names_that_are_merely_alike_are_two_vertices(read):
    assert len(read("from,to\nq1_12,q11_2\n-1,1\n1.5,15").graph.vertices) == 6
    with pytest.warns(UserWarning, match="'A' and the earlier 'a' are read as two"):
        assert read("a b\nb A").graph.vertices == ("a", "b", "A")


@pytest.mark.parametrize("text", ["X 1\nY 2", "Z0 Z1 1\nZ1 Z2 1", "1 Z\n2 X"])
def test_pauli_terms_are_no_graph(read, text):
    assert read(text).graph is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1\n0 1", "line 2: .* given before"),
        ("0 1 1\n1 0 2", "given before"),
        ("0 1 1\n1 0 1\n1 1 0", "line 3: joins '1' to itself"),
        ("0 1 1\n1 2", "line 2: has 2 cells"),
        ("0 1\n1 2 1", "line 2: has 3 cells"),
        ("source,target,weight\n3,2\n1,2,1\n2,3,1", "line 2: has 2 cells"),
        ("0 1 1 7\n1 2 1 7", "is not an edge"),
        ("0 1 1,234", "not plainly one finite number"),
        ("0 1 nan", "not plainly one finite number"),
        ("0 1 0", "nothing to cut"),
        ("source,target,time\n0,1,1200", "'time' is not understood"),
        ("3 3\n1 2\n2 3\n1 3", "could be an edge, or count"),
        ("3\n0 1\n1 2\n2 3\n3 4", "starts with 3, but has 5 vertices and 4 edges"),
        ("3\n3\n0 1\n1 2\n#", "starts with 3 and 3, but has 3 vertices and 2 edges"),
        ("p edge 3 3\ne 1 2", "declares 3 edges but has 1"),
        ("p edge 3 1\ne 0 1", "numbered from 1 to 3"),
        ("p edge 3 1\nn 1 5\ne 1 2", "starts with 'n'"),
        ("p edge 999999999 1\ne 1 2", "limit of 156 vertices"),
        pytest.param("\n".join(f"0 {k}" for k in range(1, 500)), "line 156: .* limit of 156", id="star"),
        ("graph [\n node [ id 0 ]\n]", "is a GML graph"),
    ],
)
def test_bad_input_gets_one_line(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@settings(max_examples=20, derandomize=True, database=None, deadline=None)
@given(st.dictionaries(st.sampled_from(list(itertools.combinations(range(4), 2))), st.floats(0.01, 100), min_size=1))
def test_the_energy_of_a_bitstring_is_minus_its_cut(read, edges):
    found = read(f"p edge 4 {len(edges)}\n" + "\n".join(f"e {a + 1} {b + 1} {w}" for (a, b), w in edges.items()))
    cuts = [sum(w for (a, b), w in edges.items() if (state >> a ^ state >> b) & 1) for state in range(16)]
    np.testing.assert_allclose(-found.operator.to_matrix().diagonal(), cuts, atol=1e-9)
    assert [found.graph.cut([state >> q & 1 for q in range(4)]) for state in range(16)] == pytest.approx(cuts)
    assert Graph.from_operator(found.operator).edges == pytest.approx(edges)
