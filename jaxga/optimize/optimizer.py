"""`jaxga.Optimizer`."""

import dataclasses
import math
import os
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jax.typing import DTypeLike

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.algorithms.niche_search import NicheSearch, Portfolio, best_search_for
from jaxga.engine.results.encoding import encoded_each
from jaxga.objective.tally import Point
from jaxga.optimize import frames, habits, saved_search, told
from jaxga.optimize.gateway import Findings, SteppedRun
from jaxga.optimize.ledger import Ledger
from jaxga.optimize.randomness import noise_in_words
from jaxga.optimize.result import Answer, Listing, optimize_result
from jaxga.optimize.scaling import Scaling
from jaxga.optimize.small_budget import suits_models
from jaxga.optimize.verdict import Verdict
from jaxga.problem.bounds import normalised
from jaxga.problem.problem import Problem, function_of

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_MOST_REPEATED = 20_000  # batches in a row that hold only known points, which take some seconds
_PROBLEM_OPTIONS = "x0 integrality init_bounds names maximize noisy constraints equality_tol args"


class Optimizer:
    """A search whose values come from elsewhere, such as a lab or a job queue.

    `ask()` gives a list of points, `tell(values, constraints=None)` takes their values, and
    `result()` is the best so far. For values that come in one by one, `ask(n)` gives further points
    and `add(points, values)` takes any. `save(path)` and `Optimizer.load(path)` work at any moment.

    Args:
        bounds: As in `Problem`.
        algorithm: By default that of `minimize`. Its population sets how many points are asked. A
            `max_evals` of at most 200 for each variable begins with quadratic models instead,
            which ask for one point at a time after their first look around. Without noise, the
            default never asks for a point whose value it has been told.
        seed, rng: The same seed and values give the same points.
        max_evals: The budget, if there is one. A noisy search ends it by measuring its answer.
        target: A value that is good enough to stop at. With noise it only judges the answer.
        dtype: "float64" or "float32".
        problem_options: As in `Problem`: `x0`, `maximize`, `noisy`, `constraints`, and so on.

    Example:
        >>> import jaxga
        >>> algorithm = jaxga.DE(population_size=8)
        >>> search = jaxga.Optimizer([(-5, 5)] * 2, algorithm=algorithm, max_evals=80)
        >>> while points := search.ask():
        ...     search.tell([x @ x for x in points])
        >>> search.result().nfev
        80
    """

    def __init__(
        self,
        bounds: Any = None,
        *,
        algorithm: Algorithm | None = None,
        seed: int | None = 0,
        rng: Any = None,
        max_evals: float | None = None,
        target: float | None = None,
        dtype: DTypeLike = "float64",
        **problem_options: Any,
    ) -> None:
        for name in problem_options.keys() - _PROBLEM_OPTIONS.split():
            raise TypeError(
                f"an Optimizer has no option {name!r}: give algorithm, seed, max_evals, target, "
                f"dtype, {_PROBLEM_OPTIONS.replace(' ', ', ')}"
            )
        bounds = normalised(bounds)
        self._problem = problem = Problem(_values, bounds, host=True, **problem_options)
        if problem.instances is not None:
            raise ValueError("an Optimizer takes one instance: make one for each, without Each")
        seed = habits.seed_of(seed, rng)
        is_default = algorithm is None
        algorithm = best_search_for(problem.dim, problem.noisy) if algorithm is None else algorithm
        # Another algorithm may count on its whole population, or on seeing a value change.
        recalls = isinstance(algorithm, NicheSearch | Portfolio) and not problem.noisy
        options: dict[str, Any] = {"max_evals": max_evals, "target": target, "dtype": dtype}
        self._run = run = SteppedRun(algorithm, problem, not recalls, seeds=[seed], **options)
        options |= {"bounds": bounds, "algorithm": algorithm, "seed": seed}
        self._arguments = encoded_each(options | {"dtype": run.task.dtype.name} | problem_options)

        self._is_asked = False
        self._scaling = Scaling(problem, run.task.dtype)
        self._ledger = Ledger(run.task, run.max_evals, self._scaling, recalls)
        has_budget = is_default and run.max_evals is not None
        if has_budget and suits_models(self._scaling, function_of(problem), run.max_evals or 0):
            self._ledger.begin_with_models()

    def ask(self, n: int | None = None) -> list[Any]:
        """The points to evaluate: the same until `tell`, and none once the search has ended.

        With `n`, up to so many new points beside those that are still out, whose values go to
        `add`. There are fewer if the search needs those values first.
        """
        count = None if n is None else checks.whole("n", n)
        ledger = self._ledger
        if not ledger.rounds:  # a search that was saved later on may go on
            self._run.require_true_targets()
        ledger.propose(count)
        if ledger.models is None and not self._run.has_asked:
            ledger.post(self._run.candidates())
        self._catch_up()
        self._is_asked = n is None
        return [self._problem.point(row) for row in ledger.issued(count)]

    def tell(self, values: Any, constraints: Any = None) -> None:
        """Give a value for each point of `ask()`, in its order, with NaN for one that failed.

        `constraints` has a number or a vector for each point, at most 0 where it is feasible.
        A table has a row for each point. Labels of pandas or xarray must be in ascending order.
        """
        if not self._is_asked:
            raise RuntimeError(
                "no points are waiting for values: call ask() before each tell(), "
                "or give the points too, with add()"
            )
        self._take(self._ledger.issued(None), values, constraints)

    def add(self, points: Any, values: Any, constraints: Any = None) -> None:
        """Give the values of any points, asked for or not, in any order. All count in `max_evals`.

        `points` is a list in the form that `ask` gives, or a table with a column for each variable.
        Values with that table's labels go to their own rows. A point that was asked for may come
        back rounded, to float32 or to some decimals.
        """
        values, constraints = (frames.in_order_of(points, own) for own in (values, constraints))
        self._take(frames.rows_of(self._problem, points, "points"), values, constraints)

    def result(self) -> "OptimizeResult":
        """The best point so far, with the fields of `minimize`. `failures` counts the NaNs."""
        ledger = self._ledger
        task = self._run.task
        found = self._run.findings()
        if not ledger.rounds:
            raise RuntimeError("there is no result yet: call ask() and tell() first")
        # With noise it is the engine's, which is a mean in the end.
        best = found.best if found and self._problem.noisy else ledger.tally.best
        is_engines = found and found.best.rank <= best._replace(f=task.dtype.type(best.f)).rank
        verdict = Verdict.of(best, self._scaling, found if is_engines else None, ledger.ends())
        success, message = self._status(found, best)
        if not self._problem.noisy and (words := noise_in_words(ledger.log.spread[0], abs(best.f))):
            verdict = Verdict(False, 0, ())
            success = False
            message = words
        marks = np.array(ledger.rounds)
        counts = ledger.tally.evals, 0, len(marks) - 1, ledger.tally.failures
        outcome = Answer(best, verdict, success, message, ledger.tally.best_at(marks), *counts)
        constraints = max(ledger.width - 1, self._run.constraints or 0)
        objective = dataclasses.replace(task.objective, constraints=constraints)
        task = dataclasses.replace(task, objective=objective)
        return optimize_result(task, [outcome], marks, True, Listing(ledger.log.entries, False))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole search to one file, which holds data only."""
        facts, arrays = self._ledger.saved()
        facts |= {"arguments": self._arguments, "is_asked": self._is_asked}
        saved_search.write(path, facts, arrays, self._run)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, trust_objective: bool = False, **again: Any
    ) -> Self:
        """Open a saved search. Arguments that hold code, such as `constraints`, go in again.

        An argument that differs from the saved one is refused, and so is other code, unless you
        `trust_objective`. Only `max_evals` may grow, unless the search is noisy.
        """
        saved = saved_search.SavedSearch(path)
        own, given = saved.arguments(again)
        self = cls(**given)
        original = self if all(own.get(name) is given[name] for name in given) else cls(**own)
        saved.restore(self._run, original._run, checks.flag("trust_objective", trust_objective))
        self._is_asked = saved.facts["is_asked"]
        ledger = self._ledger
        run = self._run
        ledger.restore(saved.facts, saved.ledger)
        if (found := run.findings()) and len(ledger.log.entries) < ledger.tally.evals:
            ledger.tally.note(found.best)  # which may be among the points that the log lacks
        if run.has_asked and run.max_evals != saved.facts["outline"]["max_evals"]:
            run.go_on()
            ledger.extend(run.candidates())
        return self

    def _take(self, rows: np.ndarray, values: Any, constraints: Any) -> None:
        rows = rows.astype(float)
        is_first = not self._ledger.rounds
        table = told.table(self._run, rows, values, constraints, is_first)
        if len(table):
            self._ledger.take(rows, table)
            self._is_asked = False
            self._catch_up()

    def _catch_up(self) -> None:
        """Advance the engine for as long as the ledger has the values of all its candidates."""
        ledger = self._ledger
        run = self._run
        for _ in range(_MOST_REPEATED):
            if (whole := ledger.whole_batch()) is None:
                return
            run.tell(whole)
            ledger.post(run.candidates())
            if ledger.has_ended:
                return
        ledger.post(run.candidates()[:0])

    def _status(self, found: Findings | None, best: Point) -> tuple[bool, str]:
        """The result's `success` and `message`."""
        ledger = self._ledger
        target = self._run.task.target
        if not best.f < math.inf:
            return False, "No finite value has been told."
        if best.violation > 0:
            return False, f"No point is feasible. The least violation is {best.maxcv:.3g}."
        if self._problem.noisy and math.isnan(best.se):
            return False, "This is the luckiest value so far: the end of max_evals measures it."
        has_reached = bool(found and found.has_reached_target) or ledger.has_reached_target
        if target is not None and not has_reached:
            return False, f"Did not reach the target {target:g}."
        if ledger.has_every_point:
            return True, "Every point has been evaluated."
        if has_reached and not self._problem.noisy:
            return True, "Reached the target."
        if ledger.tally.evals >= (self._run.max_evals or math.inf):
            return True, "The budget is spent."
        if found and found.ending == "converged":
            return True, "The search converged."
        return True, "This is the best point so far."


def _values(x: Any) -> None:
    """Stands for the objective, which nobody calls."""


_values.__name__ = "Optimizer"  # which is what a result calls the problem
