import csv
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from qshotopt import Comparison, QuantumRegressor, SantaQlaus

X = np.random.default_rng(0).uniform(-1, 1, (40, 2)).round(2)
X[:, 0] += np.sign(X[:, 0])
LABELS = ["=high" if a > 0 else "low" for a in X[:, 0]]
CASES = Path(__file__).parent / "data"
BRIEF = "--shots 3e3 --layers 1 --optimizer adam --seed 1 --quiet --model m"
TRAIN = "train data.csv --target y --shots 2e4 --qpu-seconds 60 --optimizer adam --layers 1 --seed 1 --quiet"


def table(targets):
    return "a,b,y\n" + "".join(f"{a:.2f},{b:.2f},{y}\n" for (a, b), y in zip(X, targets, strict=False))


@pytest.fixture(autouse=True)
def data(cli):
    Path("data.csv").write_text(table(LABELS))


def test_train_and_then_predict(cli):
    status, out, _ = cli(f"{TRAIN} --plot curve.svg")
    assert status == 0
    assert "Held-out accuracy  1.000" in out
    assert "<svg" in Path("curve.svg").read_text()
    Path("new.csv").write_text("note,B,a\nx,0,1.5\ny,0,-1.5\n")
    assert cli("predict data.model.json new.csv") == (0, "y\n'=high\nlow\n", "")
    assert cli("predict data.model.json new.csv --probabilities --output p.csv") == (0, "", "")
    first, _ = csv.DictReader(io.StringIO(Path("p.csv").read_text()))
    assert float(first["p(=high)"]) == pytest.approx(1 - float(first["p(low)"]), abs=1e-5)
    assert float(first["p(=high)"]) > 0.5


def test_measurements_are_regressed_and_whole_numbers_classified(cli):
    Path("data.csv").write_text(table(100 + 3 * X[:, 0]))
    found = cli(f"{TRAIN} --json --model m").json
    assert (found["task"], found["train_rows"], found["test_rows"]) == ("regression", 32, 8)
    assert found["test_score"] > 0.8
    assert found["curve"]["test_loss"][-1] < found["curve"]["test_loss"][0]
    assert np.array(cli("predict m data.csv").out.split()[1:], float) == pytest.approx(100 + 3 * X[:, 0], abs=2.5)
    Path("data.csv").write_text(table(np.arange(40) % 3))
    assert "classification of 'y', 3 classes" in cli(f"{TRAIN} --dry-run").out
    assert "regression of 'y'" in cli(f"{TRAIN} --dry-run --task regression").out
    assert not Path("data.model.json").exists()


def test_a_spreadsheet_gives_the_same_result(cli):
    clean = cli(f"{TRAIN} --json").json
    messy = "My data;;\n\n" + table(LABELS).replace(",", ";").replace(".", ",").replace("\n", "\r\n;;\r\n")
    Path("data.csv").write_text(messy, encoding="utf-16")
    assert cli(f"{TRAIN} --json").json == clean


def test_ignored_columns_change_nothing(cli):
    clean = cli(f"{TRAIN} --json").json
    header, *rows = table(LABELS).splitlines()
    lines = [f'Id,{header},note,Note,"by, on"', *(f"{i},{row},fine,,me" for i, row in enumerate(rows))]
    Path("data.csv").write_text("\n".join(lines))
    assert cli(f"{TRAIN} --json --ignore id,note --ignore 'by, on'").json == clean


def test_a_model_from_python_and_the_decimal_mark(cli, refusal):
    model = QuantumRegressor(optimizer=SantaQlaus(5000, max_iterations=2), layers=1).fit(X, X[:, 0])
    model.save("m")
    Path("new.csv").write_text("x0;x1\n1,234;1\n")
    assert "--decimal" in refusal("predict m new.csv")
    assert cli("predict m new.csv --decimal ,").out == f"prediction\n{model.predict([[1.234, 1]])[0]}\n"
    assert "no classes" in refusal("predict m new.csv --probabilities")
    assert "'x0'" in refusal("predict m data.csv")
    assert "also an input" in refusal("predict m new.csv --output new.csv")
    assert "not a model" in refusal("predict data.csv m")


@pytest.mark.parametrize(("job", "is_saved"), [(1, False), (3, True)])
def test_ctrl_c_saves_a_model_that_has_had_any_training(cli, fail_at_job, job, is_saved):
    fail_at_job(job, KeyboardInterrupt)
    status, out, _ = cli(TRAIN)
    assert (status, "after 2 iterations" in out, Path("data.model.json").exists()) == (130, is_saved, is_saved)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (table(LABELS) + "1,1,\n", "", "row 42, column 'y': the target is missing"),
        (table(LABELS) + "1,big,low\n", "", "'big' is not a finite number"),
        (table(LABELS) + "1,1,odd\n", "", "'odd' only once"),
        (table(["same"] * 9), "", "nothing to learn"),
        (table("ab"), "", "at least 4"),
        (table(LABELS), "--target z", "no column is named 'z'"),
        (table(LABELS), "--ignore a,z", "no column is named 'z'"),
        (table(LABELS), "--ignore y", "cannot be ignored"),
        (table(LABELS), "--ignore a,b", "no column besides"),
        (table(LABELS), "--task regression", "holds text"),
        (table(LABELS), "--test-size 20", "between 0 and 1"),
        (table(LABELS), "--layers 99", "at most 20"),
        (table(LABELS), "--shots 5", "below one step"),
        (table(LABELS), "--model data.csv", "also an input"),
        (table(LABELS), "--model absent/m.json", "cannot be written"),
    ],
    ids=lambda value: value[-20:],
)
def test_bad_input_gets_one_line(refusal, content, options, message):
    Path("data.csv").write_text(content)
    assert message in refusal(f"{TRAIN} {options}")


def test_a_table_without_a_header_keeps_its_rows_and_predicts_by_position(cli):
    outcome = cli(f"train {CASES}/no_header.csv --target 4 {BRIEF} --json")
    found = outcome.json
    assert (found["train_rows"] + found["test_rows"], found["target"], found["features"]) == (40, "4", ["1", "2", "3"])
    assert "has no header" in outcome.err
    Path("new.csv").write_text("1,2.555,4.215\n2,6.735,0.425\n")
    whole = cli(f"predict m {CASES}/no_header.csv --probabilities").out.splitlines()
    assert len(whole) == 41
    assert cli("predict m new.csv --probabilities").out.splitlines() == whole[:3]


def test_a_row_counter_is_left_out_unless_it_is_kept(cli):
    _, out, err = cli(f"train {CASES}/id_leak.csv --target label {BRIEF}")
    assert "'Id' is a row counter" in err
    assert "  noise_a, noise_b\n" in out
    assert "0.500 for the majority class" in out
    kept = cli(f"train {CASES}/id_leak.csv --target label --keep id {BRIEF} --json")
    assert (kept.json["features"], kept.err) == (["Id", "noise_a", "noise_b"], "")


@pytest.mark.parametrize("option", ["", "--task classification"])
def test_codes_stay_as_they_were_typed(cli, option):
    assert "3 classes" in cli(f"train {CASES}/label_codes.csv --target code {option} {BRIEF}").out
    assert cli(f"predict m {CASES}/label_codes.csv --probabilities").out.startswith("code,p(02),p(1.1),p(1.10)\n")


def test_text_and_missing_cells_are_named_and_used(cli):
    outcome = cli(f"train {CASES}/mixed_missing.csv --target kind {BRIEF} --json")
    assert outcome.json["test_score"] == 1
    for part in ("'colour', 'region' is encoded", "rows 6 and 11", "2 incomplete rows", "--missing drop", "--ignore"):
        assert part in outcome.err
    Path("new.csv").write_text("weight,region,colour,size\n,west,RED,0.2\n4,north,blue,1.5\n")
    _, out, err = cli("predict m new.csv")
    assert out == "kind\na\nb\n"
    assert "no category of 'region' for 'west'" in err
    assert "'weight' are missing in row 2" in err
    assert "18 rows" in cli(f"train {CASES}/mixed_missing.csv --target kind --missing drop {BRIEF} --dry-run").out


def test_a_model_behind_its_baselines_gets_a_hint(cli):
    out = cli(f"train {CASES}/six_classes.csv --target grade --shots 500 --layers 1 --quiet").out
    assert "0.417 for the majority class, 0.633 for logistic regression" in out
    assert "more shots are needed" in out
    assert "Hint" not in cli(TRAIN).out


def test_predict_loads_no_heavy_library():
    Path("new.csv").write_text("x0,x1\n1.5,0\n")
    line = ["predict", str(Path(__file__).parents[1] / "data" / "classifier-1.json"), "new.csv"]
    program = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[2])!r})
from qshotopt.cli.main import main
main({line!r})
print(*sorted({{"qiskit", "sklearn", "scipy", "numba"}} & sys.modules.keys()))"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["prediction", "yes"]


def test_predict_with_shots_reports_each_rows_doubt_and_the_bill(cli, refusal):
    cli(TRAIN)
    line = "predict data.model.json data.csv --backend ibmq_bogota"
    status, out, err = cli(f"{line} --shots 4e3 --seed 1 --probabilities --mitigation readout")
    rows = list(csv.DictReader(io.StringIO(out)))
    assert status == 0 and list(rows[0]) == ["y", "p(=high)", "p(low)", "doubt(y)", "shots(y)"]
    assert [row["y"].lstrip("'") for row in rows] == LABELS
    assert "simulation of ibmq_bogota" in err and "QPU seconds" in err
    assert "this was a dry run" in cli(f"{line} --qpu-seconds 10 --dry-run").out
    assert "A budget is needed" in refusal(line)
    assert "each of the 40 rows" in refusal(f"{line} --shots 10")


def test_an_ignored_class_is_named_and_weights_bring_it_back(cli):
    rng = np.random.default_rng(0)
    a = rng.normal(size=1000)
    labels = np.where(a + rng.normal(size=1000) > 2.4, "fraud", "fine")
    Path("rare.csv").write_text("a,y\n" + "".join(f"{x:.3f},{y}\n" for x, y in zip(a, labels, strict=True)))
    line = "train rare.csv --target y --shots 2e4 --test-size 0.5 --seed 1 --quiet"
    assert "mostly misses the class 'fraud': --class-weight balanced" in cli(line).out
    found = cli(f"{line} --class-weight balanced --json").json
    recall = np.diag(found["confusion"]) / np.sum(found["confusion"], axis=1)
    assert (found["metric"], found["classes"]) == ("balanced accuracy", ["fine", "fraud"])
    assert found["test_score"] == pytest.approx(recall.mean()) and recall[1] > 0.6
    assert "is for classes" in cli("train rare.csv --target a --shots 2e4 --class-weight balanced").err


def test_compare_shows_held_out_scores_and_the_linear_model(cli):
    out = cli("compare data.csv --target y --shots 5e3 --optimizer adam --seeds 2 --jobs 1 --quiet --json c.json").out
    assert "Held-out accuracy" in out and "Logistic regression has a median held-out accuracy of 0.938" in out
    assert min(Comparison.load("c.json").held_out.scores["adam"]) > 0.7
