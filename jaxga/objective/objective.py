"""A problem made ready to call: traced if JAX computes it faithfully, and else on the host."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jaxga.objective.captures import Captures
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.host.executor import InExecutor
from jaxga.objective.host.tasks import InThread
from jaxga.objective.settings import Settings
from jaxga.objective.tracing.evaluators import InBlocks
from jaxga.objective.tracing.faithful import CHECKED_POINTS, Unfaithful, faithful_trace
from jaxga.objective.tracing.fidelity import VARIES
from jaxga.objective.tracing.traced import Traced
from jaxga.problem.coding import Coding
from jaxga.problem.function import Function
from jaxga.problem.problem import Problem, function_of, guess_of, host_only, space_of


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    problem: Problem
    function: Function
    settings: Settings
    traced: Traced | None
    """From a row and its `Tags` to the value and the constraints. `None` if it runs on the host."""
    constraints: int | None
    """How many values they have. `None` if only a call of a host objective can tell."""
    notices: list[str] = dataclasses.field(default_factory=list)
    """Why it runs on the host. The warning waits until it has worked there, and so has no bug."""
    captures: Captures | None = None
    """Those of the user's problem before any of its functions was called."""
    has_varied: bool = False
    """Whether two traces of it have differed, as they do if it draws random numbers."""

    def evaluator(self, device: Any, block: int = 1, workers: int | Executor = 1) -> Evaluator:
        """In JAX it takes a `block` of points at a time, and its `workers` are threads."""
        common = self.function, self.settings, self.problem.on_error
        if not isinstance(workers, int):
            return InExecutor(*common, workers)
        if self.traced is not None:
            return InBlocks(self.traced, self.settings, block, device, workers)
        if workers == 1 and self.problem.eval_timeout is None:
            return InThread(*common, self.notices)
        return self.isolated(workers)

    def isolated(self, workers: int = 1) -> Evaluator:
        """Worker processes for a host objective, in which a crash is only a failed evaluation."""
        from jaxga.objective.host.pool import InProcesses

        on_error = self.problem.on_error
        timeout = self.problem.eval_timeout
        return InProcesses(self.function, self.settings, on_error, workers, timeout)

    def peak_bytes(self, device: Any) -> int:
        """What the compiler needs for one point."""
        assert self.traced is not None
        return InBlocks(self.traced, self.settings, 1, device).compiled.peak_bytes


def objective_of(
    problem: Problem,
    dtype: np.dtype,
    on_host: bool = False,
    validate: Callable[[Objective], Any] = bool,
) -> Objective:
    """Trace and check the problem's functions as they are now.

    If the check has to compile, `validate` may first refuse the study for other reasons.
    """
    function = function_of(problem)
    settings = Settings.current(dtype == np.float64)
    wants_key = not problem.noisy or function.takes("key") or problem.host is False
    notices: list[str] = []
    has_varied = False

    def in_jax(traced: Traced) -> Objective:
        return Objective(problem, function, settings, traced, traced.outputs.shape[0] - 1)

    with settings.applied(), np.errstate(all="ignore"):
        rows = probe_rows(problem, dtype, CHECKED_POINTS + 2)
        if wants_key and not (on_host or problem.host or host_only(problem)):
            try:
                return in_jax(
                    faithful_trace(problem, settings, rows, lambda t: validate(in_jax(t)))
                )
            except Unfaithful as reason:
                if problem.host is False:
                    raise ValueError(
                        f"JAX cannot compute {problem.label} faithfully, since {reason}: "
                        "pass host=True"
                    ) from None
                has_varied = str(reason) == VARIES
                notices.append(
                    f"JAX cannot trace {problem.label} ({reason}), so it runs as ordinary Python, "
                    "which is slower: write it with jax.numpy, or pass host=True to silence this"
                )
        count = None if counts_by_call(problem) else constraints_at(problem, rows).shape[-1]
    own = dataclasses.replace(function, narrowed={})
    return Objective(problem, own, settings, None, count, notices, has_varied=has_varied)


def captures_of(problem: Problem) -> Captures:
    """What the problem's functions can reach, as it is now."""
    constraints = [(c.fn, c.args, c.low, c.high) for c in function_of(problem).constraints]
    return Captures.of({"fn": problem.fn, "constraints": constraints}, problem.args)


def probe_rows(problem: Problem, dtype: np.dtype, count: int) -> np.ndarray:
    """Points that are the same in every process, beginning with `x0` if there is one."""
    space = space_of(problem, dtype)
    position = np.random.RandomState(0).random_sample((count, space.dim))  # a frozen stream
    spread = space.init_low + position * (space.init_high - space.init_low)
    genes = np.clip(spread.astype(dtype), space.low, space.high)
    if guess_of(problem) is not None:
        genes[0] = space.guess
    coding = Coding.of(problem, dtype)
    return genes if coding is None else coding.rows(genes, np).astype(dtype)


def counts_by_call(problem: Problem) -> bool:
    """Whether only a call of the host objective can tell how many values its constraints have."""
    function = function_of(problem)
    return function.returns_constraints or bool(function.constraints and problem.on_error == "nan")


def constraints_at(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """On the host, the constraints that have functions of their own, at the first of five rows."""
    function = function_of(problem)
    row = rows[: 2 + (problem.dim == 2)] if function.vectorized else rows[0]
    args = (function.time(), *function.args_of(0)) if function.dynamic else function.args_of(0)
    return np.concatenate([np.empty((*row.shape[:-1], 0)), *function.excesses(row, args, np)], -1)
