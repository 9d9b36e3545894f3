import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qshotopt.files.data import read_features, read_training_data
from qshotopt.files.headers import MAX_COLUMNS

CLEAN = "length,mass,kind\n5.1,1200,café\n-4.25,950,tea\n"


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def save(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        "Drinks, 2024;;\n;;\nlength;mass;kind\n5,1;1200;café\n;;\n-4,25;950;tea\n;;\n",
        'sep=,\n"length" , mass, kind,\n5.10,"1,200.0", café ,\n-4.25E+00,950,tea,',
        ",length,mass,kind\n0,5.1,1200,café\n1,-4.25,950,tea",
        "length mass  kind\n5.1   1200 café\n-4.25 950 tea",
        "length,mass,kind\n5.1,1200,café\nlength,mass,kind\n-4.25,950,tea",
        "kind,length,mass\ncafé,5.1,1200\ntea,-4.25,950",
    ],
)
def test_spreadsheet_saves_equal_the_clean_file(save, text, encoding):
    data = read_training_data(save(text, encoding), "Kind")
    assert (data.feature_names, data.target_name) == (["length", "mass"], "kind")
    assert data.features.tolist() == [[5.1, 1200], [-4.25, 950]]
    assert (data.labels, data.values) == (["café", "tea"], None)


@pytest.mark.parametrize(
    ("cells", "labels"),
    [("1 1.0 2.00", "1 1 2"), ("1.1 1.10 02", "1.1 1.10 02"), ("007 7 70", "007 7 70"), ("-1 +1 -1.0", "-1 1 -1")],
)
def test_numeric_targets(save, cells, labels):
    data = read_training_data(save("a,y\n" + "\n".join(f"0,{cell}" for cell in cells.split())), "y")
    assert (data.labels, data.values.tolist()) == (labels.split(), list(map(float, cells.split())))


@pytest.mark.parametrize("labels", [["1", "2", "3+"], ["a", "A"], ["none", "some"], ["n", "y", "n"]])
def test_unusual_classes(save, labels):
    data = read_training_data(save("a,y\n" + "\n".join(f"1,{label}" for label in labels)), "y")
    assert (data.labels, data.values) == (labels, None)


def test_decimal_mark(save):
    path = save("a;y\n1,234;1")
    with pytest.raises(ValueError, match=r"ambiguous.*--decimal"):
        read_training_data(path, "y")
    assert read_training_data(path, "y", decimal=",").features.item() == 1.234
    assert read_features(path, ["a"], [False], decimal=".")[0].item() == 1234
    with pytest.raises(ValueError, match="does not use the decimal mark given"):
        read_training_data(save("a;y\n0,5;1"), "y", decimal=".")


def test_features_are_found_by_name(save):
    assert read_features(save(CLEAN), ["MASS", "length"], [False] * 2)[0].tolist() == [[1200, 5.1], [950, -4.25]]
    assert read_features(save("a\n0,5\n1,5"), ["a"], [False])[0].tolist() == [[0.5], [1.5]]
    with pytest.raises(ValueError, match="no column is named 'width'"):
        read_features(save(CLEAN), ["length", "width"], [False] * 2)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("5.1,3,a\n4.9,3,b\n4.7,2,a", [5.1, 3]),
        ("Flowers\n\n5,1;3;a\n4,9;3;b\n4,7;2;a", [5.1, 3]),
        ("# made by savetxt\n5.1 3 0\n4.9 3 1\n4.7 2 0", [5.1, 3]),
        ("?,3,a\n4.9,3,b\n4.7,2,a", [None, 3]),
        ("x,s,a\nx,t,b\ny,s,a", ["x", "s"]),
    ],
)
def test_a_table_without_a_header_keeps_every_row(save, text, first):
    data = read_training_data(save(text), "3")
    assert (data.feature_names, len(data.labels), data.features[0].tolist()) == (["1", "2"], 3, first)
    assert "no header" in data.notes[0]


@pytest.mark.parametrize(
    ("header", "target"), [("0,1,2", "2"), ("2019,2020,y", "y"), ("2019,2020,2021", "2021"), ("a,b,3", "3")]
)
def test_numbers_can_be_names(save, header, target):
    assert read_training_data(save(f"{header}\n0.5,1.5,0\n2.5,3.5,1"), target).labels == ["0", "1"]


def test_a_first_row_that_could_be_either_is_asked_about(save):
    path = save("1,2,3\n2,2,1\n3,1,2")
    with pytest.raises(ValueError, match="could be names or data"):
        read_training_data(path, "3")
    assert [len(read_training_data(path, "3", header=header).labels) for header in (True, False)] == [2, 3]


def with_column(name, cells):
    return f"{name},a,y\n" + "".join(f"{cell},0.5,{row % 2}\n" for row, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("name", "cells", "reason", "is_used"),
    [
        ("n", range(12), "is a row counter", False),
        ("n", [3, 1, 2, 6, 5, 4], "is a row counter", False),
        ("PassengerId", [17, 3, 99, 5, 64, 17], "looks like an identifier", False),
        ("name", "abcdef", "other text in most rows", False),
        ("remark", [""] * 6, "is empty", False),
        ("year", range(2000, 2012), "rises from row to row", True),
        ("Sample code number", [7919 * k % 1000 for k in range(1, 13)], "like an identifier", True),
        ("price", [7919 * k % 1000 for k in range(1, 13)], None, True),
        ("acid", [17, 3, 99, 5, 64, 17], None, True),
        ("store_id", [1, 2] * 3, None, True),
        ("doors", [2, 3, 4, "5more"] * 2, "encoded as categories", True),
    ],
)
def test_columns_that_identify_rows_are_named(save, name, cells, reason, is_used):
    data = read_training_data(save(with_column(name, cells)), "y")
    assert (name in data.feature_names) == is_used
    assert [reason in note and name in note for note in data.notes] == [True] * (reason is not None)
    assert name in read_training_data(save(with_column(name, cells)), "y", keep=[name]).feature_names


def test_an_identifier_without_a_name_is_warned_of(save):
    rows = [f"{k % 7},{7919 * min(k, 38) % 10**5},{k / 8},{'PQ'[k % 2]}" for k in range(40)]
    _, note = read_training_data(save("\n".join(rows)), "4").notes
    assert "column '2' has another whole number in nearly every row" in note


@pytest.mark.parametrize(
    "text",
    [
        '1.5   20  7\t"a b"\n2.5   30  8\t"a b"\n3.5   40  9\t"c"',
        "1.5\t20\t7\tx\n2.5\t\t30\t8\tx\n3.5\t40\t9\tc",
        "1.5 20 7 x\n2.5\t30\t8\tx\n3.5 40 9 c",
    ],
)
def test_tabs_and_spaces_may_be_mixed(save, text):
    data = read_training_data(save(text), "1", ignore=["4"])
    assert (data.values.tolist(), data.features.tolist()) == ([1.5, 2.5, 3.5], [[20, 7], [30, 8], [40, 9]])


def test_spaces_within_the_cells_of_a_tabbed_table_stay(save):
    data = read_training_data(save("1 200,5\tNew York\ta\n3 400,5\tNew York\tb\n5 600,5\tLos Angeles\ta"), "3")
    assert data.features[0].tolist() == [1200.5, "New York"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("% It's a long story.\n" * 300 + "@RELATION r\n@attribute y {a,b}\n@data\na\nb", "ARFF"),
        ('[\n {"a": 1, "y": "p"},\n {"a": 2, "y": "q"}]', "JSON"),
        ('{"a": 1, "y": "p"}\n{"a": 2, "y": "q"}', "JSON"),
        ('<?xml version="1.0"?>\n<rows/>', "XML"),
        ("<!DOCTYPE html>\n<table>", "web page"),
        ("+1 1:0.5 2:0.25\n-1 1:0.1 2:3", "LIBSVM"),
    ],
    ids=lambda value: value[:6],
)
def test_a_format_that_is_not_read_is_named(save, text, name, encoding):
    with pytest.raises(ValueError, match=f"{name}.*is not read as a table"):
        read_training_data(save(text, encoding), "y")


def test_cells_that_only_resemble_another_format_are_read(save):
    assert read_training_data(save("kind,y\nimport duty,1\nfrom a import b,2"), "y").labels == ["1", "2"]


def test_a_counter_that_is_the_only_feature_stays(save):
    assert read_training_data(save(with_column("n", range(12))), "y", ignore=["a"]).feature_names == ["n"]


def test_missing_cells_are_marked_or_their_rows_dropped(save):
    path = save("a,b,y\n1,NA,0\nNA,x,1\n3,?,0\n4,x,1")
    assert read_training_data(path, "y").features.tolist() == [[1, "NA"], [None, "x"], [3, None], [4, "x"]]
    data = read_training_data(save(path.read_text() + "\n5,x,"), "y", drop_incomplete=True)
    assert (data.features.tolist(), data.values.tolist()) == ([[1, "NA"], [4, "x"]], [0, 1])
    assert "rows 3, 4 and 6" in data.notes[-1]


BAD = {
    "row 2, column 'y': the target is missing": "a,y\n1",
    "row 5, column 'b': 'red' is not a finite number": "a,b,y\n1,2,0\n1,3,0\n\n1,red,0",
    "column 'a': 'inf'": "a,y\n1,0\n2,0\ninf,0",
    "row 3, column 'y': the target is missing": "a,y\n1,cat\n2,#N/A",
    "rows 3 and 4, column 'y': the target is missing": "a,y\n1,0\n2,NA\n2,?",
    "remove the unit": "a,y\n" + "".join(f"{n}%,0\n" for n in range(11)),
    "row 4: 'Total' looks like a summary": "a,b,y\nx,1,2\nx,2,3\nTotal,3,5",
    "row 1: looks like data, but stands above the header in row 2": "1,a\nx,y\n2,a\n3,b",
    "has no header, so no column is named 'y'.*from 1 to 2": "1.5,y\n2.5,n\n3.5,y",
    r"has 3 problems. \(1\) row 4, column 'a'.*\(2\) row 2, column 'b'.*\(3\) row 3, column 'y'": (
        "a,b,y\n1,x,0\n2,2,\nbig,3,1"
    ),
    "row 4, column 'y': '3.x'": "a,y\n1,0.5\n2,1.5\n3,3.x",
    "look like one class": "a,y\n1,setosa\n2,Setosa.",
    "no column is named 'y'.*'a', 'b'": "a,b\n1,2",
    "columns 1 and 2 are both named": "a,A,y\n1,2,3",
    "has values but no name": "a,,y\n1,2,3",
    "no column besides the target": "y\n1",
    "no rows below the header": "a,y\n",
    "row 2: has 3 cells": "a,y\n1,5,0",
    "keep at most 10000": "a," * MAX_COLUMNS + "y\n1",
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_gets_one_line(save, message):
    with pytest.raises(ValueError, match=message) as caught:
        read_training_data(save(BAD[message]), "y")
    assert "\n" not in str(caught.value)


@settings(max_examples=100, derandomize=True, database=None, deadline=None)
@given(st.sampled_from(["a,y\n", "a;y\n", ""]), st.text('ay01.,;"\t\n\x00', max_size=20))
def test_garbage_is_read_or_refused_in_one_line(save, header, body):
    try:
        data = read_training_data(save(header + body), "y")
    except ValueError as error:
        assert "data.csv" in str(error)
        assert "\n" not in str(error)
    else:
        assert data.features.shape == (len(data.labels), len(data.feature_names))
