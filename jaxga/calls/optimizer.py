"""`jaxga.Optimizer`."""

import dataclasses
import json
import math
import os
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jax.typing import DTypeLike

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.algorithms.external import require_steps
from jaxga.algorithms.niche_search import NicheSearch, Portfolio, best_search_for
from jaxga.algorithms.stored_names import ADDED_LATER
from jaxga.calls import habits, saved_search, told
from jaxga.calls.ledger import Ledger
from jaxga.engine.compiled.account import Status, require_no_breach
from jaxga.engine.compiled.program import Evaluations
from jaxga.engine.driver.stepper import Stepper
from jaxga.engine.plan.context import context_of
from jaxga.engine.plan.options import Options
from jaxga.engine.plan.plan import Plan
from jaxga.engine.plan.study import Study, require_python_caller
from jaxga.objective.objective import Objective
from jaxga.objective.points import Buffer
from jaxga.objective.settings import Settings
from jaxga.problem.bounds import normalised
from jaxga.problem.problem import Problem, function_of
from jaxga.results.arguments import encoded_each
from jaxga.solve import evaluations
from jaxga.solve.point import Point
from jaxga.solve.result import Outcome, optimize_result
from jaxga.solve.scaling import Scaling
from jaxga.solve.small_budget import suits_models
from jaxga.solve.verdict import Verdict

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_MOST_REPEATED = 20_000  # batches in a row that hold only known points, which take some seconds
_PROBLEM_OPTIONS = "x0 integrality init_bounds names maximize noisy constraints equality_tol args"
_ENDINGS = {
    Status.TARGET: "Reached the target.",
    Status.MAX_EVALS: "The budget is spent.",
    Status.CONVERGED: "The search converged.",
}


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
        require_python_caller()
        bounds = normalised(bounds)
        problem = Problem(_values, bounds, host=True, **problem_options)
        if problem.instances is not None:
            raise ValueError("an Optimizer takes one instance: make one for each, without Each")
        seed, is_default = habits.seed_of(seed, rng), algorithm is None
        algorithm = best_search_for(problem.dim, problem.noisy) if algorithm is None else algorithm
        budget = 1 if max_evals is None else max_evals
        options = Options(
            seeds=[seed], max_evals=budget, target=target, history=0, dtype=dtype, lanes=1
        )
        require_steps(algorithm, "an Optimizer")
        study = Study.of(algorithm, problem, options)
        self._study = study if max_evals else dataclasses.replace(study, max_evals=None)
        self._problem, self._function = problem, function_of(problem)
        own = {"bounds": bounds, "algorithm": algorithm, "dtype": study.dtype.name}
        own |= {"seed": seed, "max_evals": max_evals, "target": target}
        self._arguments = encoded_each(own | problem_options)

        self._constraints: int | None = None
        """How many values they have, which the first point that has not failed shows."""
        self._is_asked, self._scaling = False, Scaling(problem, study.dtype)
        # Another algorithm may count on its whole population, or on seeing a value change.
        recalls = isinstance(algorithm, NicheSearch | Portfolio) and not problem.noisy
        self._ledger = Ledger(self._study, self._scaling, recalls)
        if is_default and max_evals and suits_models(self._scaling, self._function, int(max_evals)):
            self._ledger.begin_with_models()
        self._prepare(constraints=0)
        self._genes: Any = None
        """With `_rows` and `_mask`, the engine's latest candidates, once it has been asked."""

    def ask(self, n: int | None = None) -> list[Any]:
        """The points to evaluate: the same until `tell`, and none once the search has ended.

        With `n`, up to so many new points beside those that are still out, whose values go to
        `add`. There are fewer if the search needs those values first.
        """
        count, ledger = None if n is None else checks.whole("n", n), self._ledger
        if not ledger.evals:  # a search that was saved later on may go on
            self._study.require_true_targets()
        ledger.propose(count)
        if ledger.models is None and self._genes is None:
            self._ask_first()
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
        Values with that table's labels go to their own rows.
        """
        values, constraints = (evaluations.in_order_of(points, v) for v in (values, constraints))
        self._take(evaluations.rows_of(self._problem, points, "points"), values, constraints)

    def result(self) -> "OptimizeResult":
        """The best point so far, with the fields of `minimize`. `failures` counts the NaNs."""
        ledger, sign = self._ledger, int(self._plan.context.sign)
        if not ledger.history:
            raise RuntimeError("there is no result yet: call ask() and tell() first")
        run = None if self._constraints is None else self._run()
        best, (marks, values) = self._best(), np.transpose(ledger.history)
        is_engines = run is not None and Point.best_of(run, sign).rank <= best.rank
        outcome = Outcome(
            best,
            Verdict.of(best, self._scaling, run if is_engines else None, ledger.ends(best)),
            *self._status(run, best),
            history=sign * values,
            nfev=ledger.evals,
            njev=0,
            nit=len(ledger.history) - 1,
            failures=ledger.failures,
        )
        objective = dataclasses.replace(
            self._plan.objective, constraints=max(ledger.width - 1, self._constraints or 0)
        )
        plan = dataclasses.replace(self._plan, objective=objective)
        return optimize_result(plan, [outcome], marks.astype(int), True, ledger.log)

    def _take(self, rows: np.ndarray, values: Any, constraints: Any) -> None:
        ledger, table = self._ledger, self._table(rows.astype(float), values, constraints)
        if not len(table):
            return
        ledger.take(rows.astype(self._study.dtype), table)
        self._is_asked = False
        self._catch_up()
        best = self._best()
        ledger.history.append(
            (ledger.evals, math.nan if best.violation else self._plan.context.sign.item() * best.f)
        )

    def _ask_first(self) -> None:
        with self._plan.scope():
            self._genes, self._rows, self._mask = (array[0] for array in self._stepper.first())
        self._ledger.post(self._rows[self._mask])

    def _catch_up(self) -> None:
        """Advance the engine for as long as the ledger has the values of all its candidates."""
        ledger = self._ledger
        for _ in range(_MOST_REPEATED):
            if (whole := ledger.whole_batch()) is None:
                return
            self._advance(whole)
            if ledger.has_ended:
                return
        ledger.post(self._rows[:0])

    def _advance(self, table: np.ndarray) -> None:
        """Tell the engine the values of its candidates."""
        buffer = Buffer(len(self._mask), table.shape[1], self._study.dtype)
        buffer.fill(np.flatnonzero(self._mask), table)
        found = Evaluations(buffer.values[None], buffer.known[None], None, np.ones(1, bool))
        if self._constraints is None:
            self._begin(found)
            found = self._stepper.no_evaluations()
        elif self._constraints != table.shape[1] - 1:
            self._recount(table.shape[1] - 1)
        while self._step(found) == Status.RUNNING and not self._mask.any():
            found = self._stepper.no_evaluations(ready=True)
        self._ledger.post(self._rows[self._mask])

    def _best(self) -> Point:
        """With noise it is the engine's, which is a mean in the end."""
        if self._constraints is None:
            return self._ledger.best
        found = Point.best_of(self._run(), int(self._plan.context.sign))
        return (
            found
            if self._problem.noisy
            else min(found, self._ledger.best, key=lambda point: point.rank)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole search to one file, which holds data only."""
        facts: dict[str, Any] = {"arguments": self._arguments, "outline": self._outline()}
        facts |= {"constraints": self._constraints, "is_asked": self._is_asked}
        own, arrays = self._ledger.saved()
        facts |= own | {"settings": self._settings()}
        if self._genes is not None:
            arrays |= {"genes": self._genes, "rows": self._rows, "mask": self._mask}
        arrays |= {} if self._constraints is None else self._stepper.arrays()
        saved_search.write(path, facts, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str], **again: Any) -> Self:
        """Open a saved search. Arguments that hold code, such as `constraints`, go in again.

        An argument that differs from the saved one is refused, and so is a constraint that gives
        another value at the best point. Only `max_evals` may grow, unless the search is noisy.
        """
        facts, arrays = saved_search.read(path)
        if facts["outline"]["algorithm"] == NicheSearch.__name__ and not again.get("algorithm"):
            again.pop("algorithm", None)  # the default when it was saved
        saved, code = saved_search.arguments(path, facts, again)
        self = cls(**saved | again)
        original = self if again.keys() == code.keys() else cls(**saved | code)
        before = original._outline() | original._settings() | facts["outline"]
        before |= facts.get("settings", {})  # earlier releases did not note them
        saved_search.require_same(path, before, self._outline() | self._settings())
        ledger_arrays = {
            name: arrays.pop(name) for name in list(arrays) if name.startswith("ledger/")
        }
        self._constraints, self._is_asked, fits = facts["constraints"], facts["is_asked"], True
        if "genes" in arrays:
            fits = self._plan.groups[0].shapes.first[".x"].shape == arrays["genes"].shape
            self._genes, self._rows, self._mask = map(arrays.pop, saved_search.BATCH)
        if self._constraints is not None:
            self._prepare(self._constraints)
            blank = self._stepper.arrays()
            arrays = {name: blank[name] for name in ADDED_LATER if name in blank} | arrays
            fits &= _shapes(arrays) == _shapes(blank)
        if not fits:
            raise ValueError(
                f"the state in {path} does not fit {type(self._study.algorithm).__name__}: "
                "give the algorithm that the search was started with"
            )
        if self._constraints is not None:
            self._stepper.put(arrays)
            has_lost = "constraints" in code and not self._function.constraints
            if has_lost or not self._has_same_constraints():
                raise ValueError(
                    f"the search in {path} has ranked its points by other constraints: give the "
                    "constraints and args that it was started with, or start a new search with "
                    "its best point as x0"
                )
        self._ledger.restore(facts, ledger_arrays)
        if not ledger_arrays:  # format 1
            self._ledger.extend(self._rows[self._mask])
        if self._study.max_evals != before["max_evals"]:
            self._go_on()
        return self

    def _go_on(self) -> None:
        """Under a larger budget, ask for the candidates that the smaller one had ruled out."""
        if self._genes is None:
            return
        if self._constraints is None:
            within = np.arange(len(self._mask)) < (self._study.max_evals or math.inf)
            self._mask = self._mask | within
        else:
            arrays = self._stepper.arrays()
            status = arrays[".account.status"]
            going = np.where(status == Status.MAX_EVALS.value, Status.RUNNING.value, status)
            self._stepper.put(arrays | {".account.status": going.astype(status.dtype)})
            self._step(self._stepper.no_evaluations())
        self._ledger.extend(self._rows[self._mask])

    def _outline(self) -> dict[str, Any]:
        """What a file notes of the arguments, also of those that hold code."""
        study, description = self._study, self._study.description()
        names = "algorithm", "bounds", "kinds", "maximize", "noisy", "max_evals", "dtype"
        own = {"seed": study.seeds[0], "names": list(self._problem.names or ())}
        return {name: description[name] for name in names} | own

    def _settings(self) -> dict[str, Any]:
        """What else the arguments that are given again must not change."""
        description, algorithm = self._study.description(), self._study.algorithm
        own = {
            f"algorithm.{name}": "a function" if callable(getattr(algorithm, name)) else value
            for name, value in description["parameters"].items()
        }
        own |= {name: description[name] for name in ("target", "x0", "init_bounds")}
        own |= {"equality_tol": self._problem.equality_tol}
        return json.loads(json.dumps(own, default=float))  # as a file gives them back

    def _prepare(self, constraints: int) -> None:
        """Plan the run, and make its stepper, for so many values of constraints."""
        settings = Settings.current(self._study.dtype == np.float64)
        objective = Objective(self._problem, self._function, settings, None, constraints)
        self._plan = Plan.of(self._study, objective)
        context = self._plan.context
        if self._ledger.recalls:  # the engine would count the repeats, which cost nothing
            context = context_of(dataclasses.replace(self._study, max_evals=None), constraints)
        self._stepper = Stepper(self._plan, self._plan.groups[0], context)

    def _step(self, found: Evaluations) -> int:
        """Tell and ask. Returns the run's status."""
        with self._plan.scope():
            asked = self._stepper.step(found)
            self._rows, self._mask, counts = (np.asarray(array)[0] for array in asked)
        require_no_breach(self._study.algorithm, counts[0])
        return counts[0]

    def _run(self) -> dict[str, np.ndarray]:
        """The run's entries in a study's result."""
        with self._plan.scope():
            return {name: column[0] for name, column in self._stepper.outputs().items()}

    def _table(self, rows: np.ndarray, values: Any, constraints: Any) -> np.ndarray:
        """A row for each point, with its value and then its constraints."""
        function = self._function
        values = told.for_each("values", values, len(rows))
        if not len(rows):
            return rows
        are_pairs = function.returns_constraints and constraints is None
        if are_pairs:
            values, constraints = zip(*map(told.pair, values), strict=True)
        parts = [told.numbers("values", values)]
        if parts[0].shape[1] != 1:
            raise ValueError(
                f"values has {parts[0].shape[1]} numbers for each point: give one, without the "
                "points, and any constraints beside them, as in tell(values, constraints)"
            )
        if constraints is not None:
            constraints = told.for_each("constraints", constraints, len(rows))
            parts.append(told.numbers("constraints", constraints))
            if not self._ledger.history:
                is_alike = np.shape(values[0]) == np.shape(self._problem.point(rows[0]))
                told.doubt_points("values", parts[0], rows, is_alike and not are_pairs)
                told.doubt_points("constraints", parts[1], rows, False)
        own, count = self._excesses(rows), self._constraints
        if count is not None and np.isnan(parts[0]).all():
            return np.full((len(rows), 1 + count), np.nan)
        if (
            count
            and constraints is not None
            and parts[1].shape[1] == 1
            and np.isnan(parts[1]).all()
        ):
            parts[1] = parts[1].repeat(max(count - own.shape[1], 1), axis=1)
        table = np.hstack([*parts, own])
        if count not in (None, table.shape[1] - 1) and not self._may_recount(table.shape[1] - 1):
            raise ValueError(
                f"there are {table.shape[1] - 1} constraints for each point, and the first tell() "
                f"had {count}: give as many every time, with NaN where one is unknown"
            )
        return table

    def _excesses(self, rows: np.ndarray) -> np.ndarray:
        """A row for each point, with the constraints that have functions of their own."""
        function = self._function
        with self._plan.objective.settings.applied():
            sides = [function.excesses(row, function.args, np) for row in rows]
        return np.array([np.concatenate([[], *own]) for own in sides])

    def _may_recount(self, constraints: int) -> bool:
        """Whether their number is still open, because every point so far has failed."""
        run = self._run()
        is_unknown = run.get("violation") == math.inf and constraints > (self._constraints or 0)
        return is_unknown or not run["best_f"] * self._plan.context.sign < math.inf

    def _begin(self, first: Evaluations) -> None:
        """Start the run, with as many constraints as its `first` evaluations have."""
        self._prepare(count := first.values.shape[-1] - 1)
        with self._plan.scope():
            self._stepper.begin(self._genes[None], first)
        self._constraints = count

    def _recount(self, constraints: int) -> None:
        """Keep the state, but for the parts whose shapes follow the number of constraints."""
        old, shape = self._stepper.arrays(), (1, len(self._genes))
        values = np.full((*shape, 1 + constraints), np.nan, self._study.dtype)
        values[..., 0] = self._run()["best_f"]
        self._begin(Evaluations(values, np.ones(shape, bool), None, np.ones(1, bool)))
        new = self._stepper.arrays()
        kept = _shapes(old).items() & _shapes(new).items()
        self._stepper.put(new | {name: old[name] for name, _ in kept})

    def _has_same_constraints(self) -> bool:
        """Whether their functions still give what the state holds for its best point."""
        arrays, dtype = self._stepper.arrays(), self._study.dtype
        if not self._function.constraints or np.isnan(self._run()["best_f"]):
            return True
        genes = np.stack([arrays[".account.best_x"][0]] * 2 + [self._genes[-1]])
        rows = self._scaling.rows(genes).astype(float)
        values = self._excesses(rows)
        now, again, elsewhere = np.where(np.isnan(values), np.inf, values)
        if not len(now) or len(now) > (self._constraints or 0):
            return not len(now)
        with np.errstate(all="ignore"):
            rounding = np.finfo(dtype).eps ** 0.75
            slack = rounding * np.nan_to_num(np.abs(elsewhere), posinf=0)
            before = arrays[".best_values"][0, -len(now) :]
            is_same = np.isclose(now.astype(dtype), before, rounding, slack)
        return bool((is_same | (now != again)).all())  # a random one cannot be compared

    def _status(self, run: dict[str, np.ndarray] | None, best: Point) -> tuple[bool, str]:
        """The result's `success` and `message`."""
        if not best.f < math.inf:
            return False, "No finite value has been told."
        if best.violation > 0:
            return False, f"No point is feasible. The least violation is {best.maxcv:.3g}."
        if self._problem.noisy and math.isnan(best.se):
            return False, "This is the luckiest value so far: the end of max_evals measures it."
        has_reached = bool(run and run["evals_to_target"]) or self._ledger.has_reached_target
        if self._study.target is not None and not has_reached:
            return False, f"Did not reach the target {self._study.target:g}."
        if self._ledger.has_every_point:
            return True, "Every point has been evaluated."
        status = Status(int(run["status"])) if run else Status.RUNNING
        status = (
            Status.MAX_EVALS
            if self._ledger.evals >= (self._study.max_evals or math.inf)
            else status
        )
        status = Status.TARGET if has_reached and not self._problem.noisy else status
        return True, _ENDINGS.get(status, "This is the best point so far.")


def _values(x: Any) -> None:
    """Stands for the objective, which nobody calls."""


_values.__name__ = "Optimizer"  # which is what a result calls the problem


def _shapes(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}
