"""What the classifier and the regressor share: scikit-learn's conventions around a `Model` and its training."""

import copy
import inspect
from dataclasses import fields, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit import QuantumCircuit
from sklearn.base import BaseEstimator, is_classifier
from sklearn.model_selection import train_test_split
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

from qshotopt import _checks
from qshotopt._types import Floats, Ints
from qshotopt.execution.connect import Seed
from qshotopt.models.documents import FilePath
from qshotopt.models.features import Cells
from qshotopt.models.model import ClassReadout, Model, from_version_1
from qshotopt.models.preprocessing import text_columns
from qshotopt.models.recipes import DEFAULT_FEATURES, DEFAULT_QUBITS, planned_shots
from qshotopt.models.reuploading import build_circuit
from qshotopt.models.stopping import EarlyStopping
from qshotopt.models.training import Rows, Shape, continued, loss_on, prepare
from qshotopt.models.weighting import row_weights
from qshotopt.optimizers.optimizer import Optimizer, complete
from qshotopt.optimizers.santaqlaus.optimizer import SantaQlaus
from qshotopt.runs.opening import open_run

DEFAULT_SHOTS = 1_000_000
_NESTED = "optimizer__"
_ANY_CELLS = {"dtype": None, "ensure_all_finite": False}  # The model's encoding checks them.


class QuantumEstimator(BaseEstimator):
    """The base of the two estimators."""

    def __init__(
        self,
        shot_budget: int | None = None,
        *,
        optimizer: Optimizer | None = None,
        layers: int | None = None,
        qubits: int = DEFAULT_QUBITS,
        max_features: int = DEFAULT_FEATURES,
        random_state: int | np.random.RandomState | None = None,
        warm_start: bool = False,
        early_stopping: bool = False,
        validation_fraction: float = 0.1,
        n_iter_no_change: int = 5,
    ) -> None:
        self.shot_budget = shot_budget
        self.optimizer = optimizer
        self.layers = layers
        self.qubits = qubits
        self.max_features = max_features
        self.random_state = random_state
        self.warm_start = warm_start
        self.early_stopping = early_stopping
        self.validation_fraction = validation_fraction
        self.n_iter_no_change = n_iter_no_change

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Spend the budget on training. After Ctrl-C or a failed job, the model holds the weights reached.

        Rows are drawn in proportion to their `sample_weight`.
        """
        optimizer = self._own_optimizer()
        earlier = self._earlier_model()
        if earlier is None:
            for stale in ("weights_", "result_"):
                self.__dict__.pop(stale, None)
        classify = is_classifier(self)
        cells, targets = validate_data(self, X, y, reset=earlier is None, y_numeric=not classify, **_ANY_CELLS)
        if classify:
            check_classification_targets(targets)
        weights = row_weights(targets, sample_weight, getattr(self, "class_weight", None))
        train, held_out = self._split(targets, weights, optimizer.seed)
        rows = Rows.of(cells[train], targets[train], weights[train])
        if earlier is None:
            shape = Shape(self.layers, self.qubits, self.max_features)
            training = prepare(
                rows,
                text_columns(cells),
                shape,
                classify=classify,
                shots=planned_shots(optimizer.shot_budget, optimizer.qpu_seconds),
                seed=optimizer.seed,
                checkpoint=optimizer.checkpoint,
            )
        else:
            training = continued(earlier, rows)
        self.__dict__.pop("validation_scores_", None)
        if self.early_stopping:
            loss = loss_on(training.model, cells[held_out], targets[held_out], weights[held_out]).exact
            patience = _checks.count("n_iter_no_change", self.n_iter_no_change)
            optimizer.hook = EarlyStopping(loss, optimizer._limits(), patience, optimizer.hook)
        training.reserve_shots(optimizer)
        try:
            complete(optimizer, open_run(optimizer, training, training.model.weights))
        finally:
            if optimizer.last_result is not None:
                self.result_ = optimizer.last_result
                self._adopt(training.trained(self.result_.x))
                if isinstance(optimizer.hook, EarlyStopping):
                    self.validation_scores_ = -np.array(optimizer.hook.losses)
        return self

    @property
    def circuit_(self) -> QuantumCircuit:
        """The trained circuit, without measurements. Its parameters take a row of `circuit_inputs`."""
        model = self._fitted()
        circuit, inputs = build_circuit(model.circuit)
        trained = [parameter for parameter in circuit.parameters if parameter not in inputs]
        return circuit.assign_parameters(dict(zip(trained, model.weights, strict=True)))

    def circuit_inputs(self, X: ArrayLike) -> Floats:
        """For each row, the values of the parameters of `circuit_`."""
        return self._fitted().inputs(self._cells(X))

    def set_params(self, **params: Any) -> Self:
        """As in scikit-learn. A name such as `optimizer__learning_rate` sets that option on a copy of the optimizer."""
        nested = {name: params.pop(name) for name in list(params) if name.startswith(_NESTED)}
        super().set_params(**params)
        if nested:
            optimizer = self._copied_optimizer()
            known = [field.name for field in fields(optimizer) if field.init]
            for name, value in nested.items():
                _checks.one_of(f"An option of {type(optimizer).__name__}", name.removeprefix(_NESTED), known)
                setattr(optimizer, name.removeprefix(_NESTED), value)
            self.optimizer = optimizer
        return self

    def save(self, path: FilePath) -> None:
        """Write the fitted model as versioned JSON. The optimizer and `result_` are left out."""
        options = {name: value for name, value in self.get_params(deep=False).items() if name != "optimizer"}
        options["random_state"] = self.random_state if isinstance(self.random_state, Integral) else None
        if isinstance(options.get("class_weight"), dict):  # The keys of JSON are text, and labels need not be.
            options["class_weight"] = list(options["class_weight"].items())
        replace(self._fitted(), feature_names=getattr(self, "feature_names_in_", None), options=options).save(path)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read what `save` or `qshotopt train` wrote."""
        model, estimator = Model.load(path), cls()
        if (kind := model.readout.estimator) != estimator._kind():
            raise ValueError(f"{path}: holds a {kind}; load it with Quantum{kind.title()}.")
        if unknown := model.options.keys() - estimator.get_params().keys():
            raise ValueError(f"{path}: the model is damaged (it has the option {min(unknown)!r}); train it again.")
        options = dict(model.options)
        if isinstance(pairs := options.get("class_weight"), list):
            try:
                options["class_weight"] = dict(pairs)
            except (TypeError, ValueError):
                raise ValueError(
                    f"{path}: the model is damaged (its class_weight is {pairs!r}); train it again."
                ) from None
        estimator.set_params(**options)._adopt(model)
        return estimator

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "weights_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks the newer options, and that of release 0.1 holds a version 1 file as attributes."""
        old = {
            name: state.pop(f"_{name}") for name in ("targets", "shape", "mean", "projection") if f"_{name}" in state
        }
        options = inspect.signature(type(self)).parameters.values()
        super().__setstate__({each.name: each.default for each in options if each.default is not each.empty} | state)
        if old and "weights_" in state:
            old |= {"estimator": self._kind(), "weights": self.weights_, "options": {}, "feature_names": None}
            old["target_name"] = state.get("_target_name", Model.target_name)
            self._adopt(Model.from_json(from_version_1(old)))

    def _kind(self) -> str:
        return "classifier" if is_classifier(self) else "regressor"

    def _adopt(self, model: Model) -> None:
        self._model, self.weights_, self.n_features_in_ = model, model.weights, len(model.encoding.columns)
        if model.feature_names is not None:
            self.feature_names_in_ = np.array(model.feature_names, dtype=object)
        if isinstance(model.readout, ClassReadout):
            self.classes_ = model.readout.classes

    def _fitted(self) -> Model:
        """With `weights_` as they are, which a user may have set."""
        check_is_fitted(self)
        return replace(self._model, weights=_checks.finite_array("weights_", self.weights_, len(self._model.weights)))

    def _cells(self, X: ArrayLike) -> Cells:
        return validate_data(self, X, reset=False, **_ANY_CELLS)

    def _outputs(self, X: ArrayLike) -> Floats:
        return self._fitted().outputs(self._cells(X))

    def _earlier_model(self) -> Model | None:
        """The one that a warm start goes on from."""
        if not (self.warm_start and self.__sklearn_is_fitted__()):
            return None
        model = self._fitted()
        circuit = model.circuit
        if self.layers not in (None, circuit.layers) or max(self.qubits, model.readout.qubits) != circuit.qubits:
            raise ValueError(
                f"warm_start goes on with the circuit of the first fit, which has layers={circuit.layers} and "
                f"qubits={circuit.qubits}. Set those again, or set warm_start=False."
            )
        return model

    def _split(self, y: NDArray[Any], weights: Floats, seed: Seed) -> tuple[Ints, Ints]:
        """The rows to train on, and those to validate on. A seed or none, they are the same in every fit."""
        rows = np.flatnonzero(weights)
        if not self.early_stopping:
            return rows, rows[:0]
        share = _checks.fraction("validation_fraction", self.validation_fraction)
        strata = y[rows] if is_classifier(self) else None
        state = seed % 2**32 if isinstance(seed, int) else 0
        try:
            return tuple(train_test_split(rows, test_size=share, stratify=strata, random_state=state))
        except ValueError as error:
            raise ValueError(
                f"early_stopping cannot hold out validation_fraction={share:g} of the rows. {error}"
            ) from None

    def _copied_optimizer(self) -> Optimizer:
        if not isinstance(self.optimizer, Optimizer | None):
            raise TypeError(f"optimizer must be one of qshotopt's, such as Adam(100_000), got {self.optimizer!r}.")
        return SantaQlaus(DEFAULT_SHOTS) if self.optimizer is None else copy.copy(self.optimizer)

    def _own_optimizer(self) -> Optimizer:
        optimizer = self._copied_optimizer()
        optimizer.last_result = None
        if self.shot_budget is not None:
            optimizer.shot_budget = _checks.count("shot_budget", self.shot_budget)
        if isinstance(self.random_state, Integral):
            optimizer.seed = _checks.count("random_state", self.random_state, 0)
        elif self.random_state is not None:
            optimizer.seed = int(check_random_state(self.random_state).randint(2**31))
        return optimizer
