"""The base of all optimizers: what a method must define, and the ways to call it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qshotopt import hosts
from qshotopt._types import Floats
from qshotopt.estimation.scheme import Scheme
from qshotopt.hosts.hosted import Hosted
from qshotopt.objectives.adaptive import AdaptiveEnergy
from qshotopt.objectives.evaluation import Estimate
from qshotopt.objectives.objective import Objective, check_objective
from qshotopt.optimizers.scipy_method import SciPyCall, without_gradient
from qshotopt.runs.bounds import BoundsLike, as_limits
from qshotopt.runs.loop import Loop
from qshotopt.runs.opening import open_run
from qshotopt.runs.options import RunOptions
from qshotopt.runs.progress import progress_bar
from qshotopt.runs.protocol import Context, Findings, Request, Revision, State
from qshotopt.runs.results import Result
from qshotopt.runs.rounds import usual_share
from qshotopt.runs.run import Run


@dataclass(eq=False)
class Optimizer(RunOptions, ABC):
    """The base of every method, which adds `init`, `request` and `update`. All of them take these options.

    Args:
        shot_budget: A hard cap on shots, for each call.
        qpu_seconds: A hard cap on QPU time, under `cost_model`. At least one of the two caps is needed.
        target_stderr: Ends the run once the value has this standard error, and the state has nothing of that size left
            to gain. The budget remains the cap.
        primitive: Any V2 Sampler or Estimator. The default is the host's, or else the embedded simulator.
        backend: A `BackendV2`, or anything that `load_backend` takes. Circuits are transpiled for it once, and run on
            it unless `primitive` is given.
        seed: Reproduces a simulated run exactly.
        checkpoint: A file that is kept up to date. The same call resumes from it, and one with higher caps extends it.
        cost_model: QPU seconds by job, circuit and shot. The usage that jobs report corrects it.
        mitigation: One method of error mitigation, several, or `"auto"` to have them chosen.
        allocation: How shots are shared among terms, gates and data; see `estimate_gradient`.
        bases: Which terms are measured together. `"commuting"` takes fewer shots, and adds two-qubit gates.
        suffix_average: The share of the last iterations whose mean is returned.
        max_iterations: Stops the run before its budget is spent.
        final_share: The share of the budget that is held back for the final estimate. By default the run chooses.
        tiles: Copies of the circuit in each shot of a device: a number, or `"auto"`. `Result.shots` counts the
            device's shots.
        retries: How often a failed job is sent again.
        hook: Called with each iteration's `Record`. Returning `True` stops the run.
        progress: Whether to show a progress bar.

    Attributes:
        last_result: The result of the last call, even if that was interrupted.
        bill: The `shots`, `circuits`, `jobs` and `qpu_seconds` of all its calls together.
        callback: Belongs to qiskit-machine-learning's models, which set it. Use `hook`.
    """

    _has_host: bool = field(default=False, init=False, repr=False, compare=False)

    @abstractmethod
    def init(self, x0: Floats, context: Context) -> State:
        """The first state. It holds the point as `"x"`."""

    @abstractmethod
    def request(self, state: State, context: Context) -> Request | None:
        """What to measure next, or `None` if the budget allows no further iteration."""

    @abstractmethod
    def update(self, state: State, estimate: Estimate, context: Context) -> State:
        """The next state. The old one must be left as it is."""

    def upgrade(self, state: State, context: Context) -> State:
        """The state to go on from, given one that was read from a checkpoint, perhaps of an earlier release."""
        return state

    def scheme(self, total_shots: int) -> Scheme:
        """How gradients are to be measured in a run with this budget."""
        return Scheme(self.allocation)

    def _objective(self, state: State, given: Objective) -> Revision | None:
        """What to measure from this state on, if that is not the `given` objective."""
        if isinstance(given, AdaptiveEnergy):
            raise ValueError(
                f"Only SantaQlaus with its default steps and shots can grow the circuit of an AdaptiveEnergy, and this "
                f"{type(self).__name__} cannot. Use SantaQlaus(shot_budget), or Energy(result.ansatz, observable)."
            )
        return None

    def _search_share(self, x0: Floats, context: Context, total_shots: float, relative_variance: float) -> float:
        """The share of `total_shots` to plan the search for, unless the user has set `final_share` or a target.

        A method that tells its `gain_left` can ask for little, since it is extended for as long as that pays.

        Args:
            relative_variance: That of a shot of the final estimate, which mitigation raises above 1.
        """
        if relative_variance <= 1:
            return 1.0
        return usual_share(len(x0), total_shots, relative_variance)

    def _extended(self, state: State, context: Context, factor: float) -> State:
        """The state to go on from, now that the search's budget has grown by `factor` and its progress has fallen."""
        return state

    def _findings(self, state: State, context: Context) -> Findings:
        return Findings()

    def minimize(
        self,
        objective: Objective | Callable[..., Any] | None = None,
        x0: ArrayLike | None = None,
        jac: Any = None,
        bounds: BoundsLike = None,
        *,
        fun: Objective | Callable[..., Any] | None = None,
        args: tuple[Any, ...] = (),
    ) -> Result:
        """Spend the budget on the objective.

        Args:
            objective: Such as `Energy(ansatz, hamiltonian)`, or a cost function that calls a V2 Estimator, a V2
                Sampler or a backend. `docs/scipy.md` tells how such a function is called.
            x0: Where to start. The default, which a function cannot have, is uniformly random angles.
            jac: Never called, since gradients come from shifted circuits. Qiskit's optimizers take it.
            bounds: A pair for each parameter, with `None` for no bound. The iterates stay within them. Bounds that span
                an angle's period wrap it round.
            fun: The name that Qiskit and SciPy have for `objective`.
            args: Further arguments of a cost function, after the parameters.
        """
        if objective is not None and fun is not None:
            raise TypeError("objective and fun are two names for one argument. Give only one of them.")
        return self._minimize_for(_as_host(objective if fun is None else fun, x0, args, bounds), x0, bounds)

    def start(self, objective: Objective, x0: ArrayLike | None = None, *, bounds: BoundsLike = None) -> Run:
        """Check the input and return a `Run`, to be stepped by hand. Nothing is spent yet."""
        check_objective(objective)
        return Run(open_run(self, Hosted(objective), x0, bounds))

    def __call__(self, fun: Any, x0: ArrayLike, jac: Any = None, bounds: BoundsLike = None, **scipy: Any) -> Any:
        """Minimize for one of Qiskit's algorithms, or as the `method` of `scipy.optimize.minimize`.

        SciPy is known by its further keywords, and gets an `OptimizeResult` in place of a `Result`.
        """
        if not scipy:
            return self.minimize(fun, x0, bounds=bounds)
        args = scipy.pop("args", ())
        call = SciPyCall(self, scipy)
        host = _as_host(without_gradient(fun, jac), x0, args, bounds)
        host.planned_iterations = call.planned_iterations
        try:
            return call.result(call.optimizer._minimize_for(host, x0, bounds), host)
        finally:
            self.last_result = call.optimizer.last_result
            self.bill = call.optimizer.bill
            self._has_host = call.optimizer._has_host

    def _minimize_for(self, host: Hosted, x0: ArrayLike | None, bounds: BoundsLike) -> Result:
        """A host may call again with a new problem, as VQD does. Its runs then share the checkpoint."""
        is_host = type(host) is not Hosted
        loop = open_run(self, host, x0, bounds, may_add=is_host and self._has_host)
        self._has_host |= is_host
        return complete(self, loop)

    def _drive(self, loop: Loop) -> None:
        """Take all of a run's steps. Only a method that must own its loop, as Qiskit's do, overrides this."""
        while loop.step() is not None:
            pass


def _as_host(fun: Any, x0: ArrayLike | None, args: Any, bounds: BoundsLike) -> Hosted:
    args = args if isinstance(args, tuple) else (args,)
    if not isinstance(fun, Objective):
        return hosts.recover(fun, x0, args, None if x0 is None else as_limits(bounds, np.size(x0)))
    if args:
        raise TypeError(f"args are for a cost function, and {type(fun).__name__} takes none. Leave them out.")
    return Hosted(fun)


def complete(optimizer: Optimizer, loop: Loop) -> Result:
    """Take a run to its end, with a progress bar if the optimizer asks for one."""
    with loop.guarded(), progress_bar(type(optimizer).__name__, shown=optimizer.progress) as loop.show:
        optimizer._drive(loop)
        return loop.finish()
