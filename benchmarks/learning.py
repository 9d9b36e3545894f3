"""The estimators against linear models, `predict` against equal shares, Born machines, and restarts.

    OMP_NUM_THREADS=1 python benchmarks/learning.py [--seeds 10] [--only scores rare predict one-qubit born restarts]

The estimators have no settings but their budget. Each seed holds out its own quarter of the rows, and the linear model
gets the same split, with standardized features.

The constants were tuned with seeds from 100 on, and on other data:
- the features, the head, the layers and `predict`: two sets of ten letters, drawn at 8 x 8 pixels from the DejaVu
  fonts; `make_classification(random_state=77)` with 2, 3 and 6 classes; and a ring among 12 features
- the regressor: sin(9x + 1), x**2, sinc(3x), sin(5x) + y, sin(3x) cos(3y), a variant of Friedman's function, planes
- Born machines: a Gaussian of another place and width, on 8 and 10 qubits
- the classifier's curved start: small synthetic shapes, among them other draws of the moons
"""

import argparse
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
from qiskit.circuit.library import real_amplitudes
from scipy.stats import entropy
from sklearn import datasets
from sklearn.base import is_classifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import balanced_accuracy_score, log_loss, recall_score
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from qshotopt import Classes, QuantumClassifier, QuantumRegressor, SantaQlaus, Supervised, predict, task

FLAT_SHOTS = 1024
TRAINED_WITH = 300_000
RESTART_BUDGETS = (1_000, 10_000, 100_000)


def six_classes():
    """A synthetic table of 300 rows and 10 features, whose classes overlap and differ in size."""
    table = np.loadtxt(Path(__file__).parents[1] / "tests/cli/data/six_classes.csv", delimiter=",", skiprows=1)
    return table[:, :-1], table[:, -1].astype(int)


def sine():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (600, 1))
    return X, np.sin(2 * np.pi * X[:, 0]) + 0.05 * rng.normal(size=600)


def synthetic(rows, features, **options):
    return partial(datasets.make_classification, rows, features, random_state=0, **options)


def bundled(load, **options):
    return partial(load, return_X_y=True, **options)


PROBLEMS = {
    "Breast cancer": (bundled(datasets.load_breast_cancer), QuantumClassifier, 10**5),
    "Wine": (bundled(datasets.load_wine), QuantumClassifier, 10**5),
    "Digits 0 to 3": (bundled(datasets.load_digits, n_class=4), QuantumClassifier, 10**5),
    "Ten digits": (bundled(datasets.load_digits), QuantumClassifier, 10**6),
    "50 features": (synthetic(10_000, 50, n_informative=15, n_redundant=0), QuantumClassifier, 10**6),
    "Six classes": (six_classes, QuantumClassifier, 10**6),
    "Moons": (partial(datasets.make_moons, 400, noise=0.2, random_state=0), QuantumClassifier, 10**5),
    "Circles": (partial(datasets.make_circles, 400, noise=0.1, factor=0.5, random_state=0), QuantumClassifier, 10**5),
    "Diabetes (R2)": (bundled(datasets.load_diabetes), QuantumRegressor, 10**5),
    "Sine (R2)": (sine, QuantumRegressor, 10**6),
}


@cache
def fitted(name, seed, **options):
    """The model, logistic or linear regression, and the held-out rows with their targets."""
    load, estimator, budget = PROBLEMS[name]
    model = estimator(budget, random_state=seed, **options)
    X, y = load()
    strata, linear = (y, LogisticRegression(max_iter=1000)) if is_classifier(model) else (None, LinearRegression())
    X, X_test, y, y_test = train_test_split(X, y, random_state=seed, stratify=strata)
    return model.fit(X, y), make_pipeline(StandardScaler(), linear).fit(X, y), X_test, y_test


def with_quartiles(values, style=".3f"):
    low, median, high = np.percentile(values, [25, 50, 75])
    return f"{median:{style}} ({low:{style}} to {high:{style}})"


def print_row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def print_header(*titles):
    print_row(*titles)
    print_row(*["---"] * len(titles))


def print_scores(seeds):
    print_header("Data", "Shots", "Layers", "Score", "Linear model", "Confidence", "Log loss", "Linear model's")
    for name, (_, estimator, budget) in PROBLEMS.items():
        runs = [fitted(name, seed) for seed in seeds]
        ours, linear = np.transpose([[each.score(X, y) for each in models] for *models, X, y in runs])
        more = ["", "", ""]
        if estimator is QuantumClassifier:
            confidence = [model.predict_proba(X).max(axis=1).mean() for model, _, X, _ in runs]
            losses = np.transpose([[log_loss(y, each.predict_proba(X)) for each in models] for *models, X, y in runs])
            more = [f"{np.median(column):.2f}" for column in (confidence, *losses)]
        layers = runs[0][0].circuit_.count_ops()["ry"] // runs[0][0].circuit_.num_qubits
        print_row(name, f"{budget:,}", str(layers), with_quartiles(ours), f"{np.median(linear):.3f}", *more)


def print_one_qubit(seeds):
    """With twice the layers, one qubit has as many gates that take the data."""
    print_header("Data", "Default circuit", "One qubit", "One qubit, twice the layers")
    for name in ("Breast cancer", "Moons", "Circles"):
        gates = fitted(name, seeds[0])[0].circuit_.count_ops()["ry"]
        variants = ({}, {"qubits": 1}, {"qubits": 1, "layers": gates})
        runs = [[fitted(name, seed, **options) for seed in seeds] for options in variants]
        print_row(name, *(with_quartiles([model.score(X, y) for model, _, X, y in own]) for own in runs))


def print_rare(seeds):
    """Each seed has a table of its own, of 6,000 rows with 5% positives."""
    models = {
        "QuantumClassifier": lambda seed: QuantumClassifier(10**5, random_state=seed),
        "The same, balanced": lambda seed: QuantumClassifier(10**5, class_weight="balanced", random_state=seed),
        "Logistic, balanced": lambda _: make_pipeline(StandardScaler(), LogisticRegression(class_weight="balanced")),
    }
    print_header("Model", "Balanced accuracy", "Recall of the rare class")
    for name, make in models.items():
        found = []
        for seed in seeds:
            X, y = datasets.make_classification(6000, 8, n_informative=5, weights=[0.95], flip_y=0, random_state=seed)
            X, X_test, y, y_test = train_test_split(X, y, test_size=0.5, random_state=seed, stratify=y)
            labels = make(seed).fit(X, y).predict(X_test)
            found.append([balanced_accuracy_score(y_test, labels), recall_score(y_test, labels)])
        print_row(name, *map(with_quartiles, np.transpose(found)))


def equal_shares(model, X, shots, rng):
    """The labels from so many shots on every row."""
    inner = model._fitted()
    chances = inner.circuit.probabilities(inner.inputs(X), inner.weights)
    counts = rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
    return inner.readout.predict(counts @ inner.readout.values(inner.circuit.qubits))


def print_predictions(seeds):
    """The target is the labels of 1,024 shots a row, in 99% of rows, for a fifth of the shots. These are means."""
    print_header("Data", "Shots a row", "Jobs", "Same as 1,024 a row", "Same as exact", "1,024 a row: same as exact")
    for name in ("Breast cancer", "Ten digits"):
        for cap in (FLAT_SHOTS // 5, FLAT_SHOTS // 20):
            rows = []
            for seed in seeds:
                model, _, X, _ = fitted(name, seed)
                exact = model.predict(X)
                flat = equal_shares(model, X, FLAT_SHOTS, np.random.default_rng([seed, 2]))
                found = predict(model, X, cap * len(X), seed=seed)
                shares = [np.mean(a == b) for a, b in ((found.labels, flat), (found.labels, exact), (flat, exact))]
                rows.append([found.shots / len(X), found.jobs, *shares])
            shots, jobs, *shares = np.mean(rows, axis=0)
            print_row(name, f"{shots:.0f}", f"{jobs:.1f}", *(f"{share:.2%}" for share in shares))


def print_born_machines(seeds):
    """A Gaussian over the outcomes, learned from 20,000 samples."""
    print_header("Qubits", "Shots", "KL divergence", "That of equal odds", "CPU seconds")
    for qubits, budget in ((8, 10**5), (12, 10**6)):
        size = 2**qubits
        target = np.exp(-(((np.arange(size) / size - 0.4) / 0.16) ** 2) / 2)
        target /= target.sum()
        circuit = real_amplitudes(qubits, reps=2, entanglement="linear")
        born = partial(Supervised, circuit, Classes(size, range(qubits)), inputs=[], loss="cross_entropy")
        truth = born(np.zeros((1, 0)), target[None])
        rows = []
        for seed in seeds:
            samples = np.random.default_rng(seed).choice(size, 20_000, p=target)
            start = time.process_time()
            x = SantaQlaus(budget, seed=seed).minimize(born(np.zeros((len(samples), 0)), samples)).x
            rows.append([time.process_time() - start, truth.exact(x) - entropy(target)])
        seconds, divergences = np.transpose(rows)
        uniform = f"{np.log(size) - entropy(target):.2f}"
        print_row(str(qubits), f"{budget:,}", with_quartiles(divergences, ".2f"), uniform, f"{np.median(seconds):.1f}")


def print_restarts(seeds):
    """The wine task is the circuit and the loss of a stock VQC."""
    ratios = []
    for seed in seeds:
        wine = task("wine", seed=seed)
        start = SantaQlaus(TRAINED_WITH, seed=seed).minimize(wine.objective, wine.start(seed)).x
        ends = (SantaQlaus(budget, seed=1000 + seed).minimize(wine.objective, start).x for budget in RESTART_BUDGETS)
        ratios.append([wine.error(x) / wine.error(start) for x in ends])
    print_row("Further shots", f"Loss, over that after the first {TRAINED_WITH:,} shots", "Worst seed")
    print_row("---:", "---", "---:")
    for budget, column in zip(RESTART_BUDGETS, np.transpose(ratios), strict=True):
        print_row(f"{budget:,}", with_quartiles(column), f"{column.max():.3f}")


def main():
    tables = {
        "scores": print_scores,
        "rare": print_rare,
        "predict": print_predictions,
        "one-qubit": print_one_qubit,
        "born": print_born_machines,
        "restarts": print_restarts,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", choices=tables, nargs="+")
    options = parser.parse_args()
    print(f"Medians of {options.seeds} seeds, with quartiles.")
    for name in options.only or tables:
        print()
        tables[name](range(options.seeds))


if __name__ == "__main__":
    main()
