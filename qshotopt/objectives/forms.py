"""Chooses between the two forms of a Born machine. Every other objective has only one.

As it is stated, each sample is a row of data and each class a projector. Merging the samples, and scoring single shots
where classes are many, gives the same function for far less. But not every primitive and method can measure that.
"""

from qshotopt.estimation.mitigation.channel import MitigationOption, as_methods
from qshotopt.execution.executors import Executor
from qshotopt.objectives.objective import Objective, definition_of


def as_stated(objective: Objective) -> Objective:
    """With the rows that were given, and with an expectation for each output, unless the classes are too many."""
    return objective._as_stated


def by_expectations(objective: Objective) -> Objective:
    """A form that scores no single shots, if there is one."""
    return objective if definition_of(objective).score is None else as_stated(objective)


def measurable(objective: Objective, executor: Executor, mitigation: MitigationOption) -> Objective:
    """The best form for an executor. An Estimator returns only means, and mitigation corrects only those."""
    return objective if executor.sees_shots and not as_methods(mitigation) else by_expectations(objective)
