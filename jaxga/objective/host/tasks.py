"""The queue of points for a host objective, and the evaluator that calls it in this thread."""

import collections
import math
from collections.abc import Callable, Iterable

import numpy as np

from jaxga import checks
from jaxga._jax.compat.forks import ForkError
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.host.caller import Caller, blame, calls, noise_keywords
from jaxga.objective.points import Points
from jaxga.objective.settings import Settings
from jaxga.problem.function import Function
from jaxga.problem.returned import BadReturnError

_TASK_SECONDS = 0.005  # long enough to hide the cost of sending it


class HostEvaluator(Evaluator):
    """Queues points, divides them into tasks, and deals with the calls that fail."""

    def __init__(self, function: Function, settings: Settings, on_error: str) -> None:
        self.function = function
        self.settings = settings
        self._on_error = on_error
        self._waiting: collections.deque[Points] = collections.deque()
        self._seconds = math.inf  # for one point
        self.keeps_batches = function.vectorized and bool(noise_keywords(function))

    @property
    def backlog(self) -> int:
        return sum(map(len, self._waiting))

    def submit(self, points: Points) -> None:
        if self.function.vectorized:
            self._waiting.extend(calls(self.function, points))
        else:
            self._waiting.append(points)

    def close(self) -> None:
        self._waiting.clear()

    def settle(self, points: Points, done: int, error: BaseException | None) -> None:
        """Deal with the `error` of the call after those `done`, and queue the rest again."""
        if error is not None:
            end = len(points) if self.function.vectorized else done + 1
            self._fail(points[done:end], error)
            done = end
        if done < len(points):
            self._waiting.appendleft(points[done:])

    def _fail(self, points: Points, error: BaseException) -> None:
        is_fault = isinstance(error, Exception) and not isinstance(
            error, BadReturnError | ForkError
        )
        is_fatal = self._on_error == "raise" or not is_fault
        if len(points) > 1 and not is_fatal:  # bisect, so that only the points at fault fail
            half = len(points) // 2
            self._waiting.extendleft((points[half:], points[:half]))
            return
        blame(error, self.function, points.rows if self.function.vectorized else points.rows[0])
        if is_fatal:
            raise error
        if self.first_failure is None:
            self.first_failure = f"{error.__notes__[-1]}, with {type(error).__name__}: {error}."
            checks.warn(
                f"{self.first_failure} This and later failures count as NaN, and the result's "
                "`failures` says how many there were"
            )
        points.buffer.fill(points.places, np.nan, failed=True)

    def next_task(self, free: int, out: Iterable[Points] = ()) -> Points:
        """The points for one of `free` idle workers, while other tasks are `out`.

        A vectorized function gets an even share. Any other gets few enough points that a slow one
        holds up no others for long.
        """
        if self.function.vectorized:
            count = len(self._waiting[0])
            if max(free, self.size) > 1 and not self.keeps_batches:
                backlog = self.backlog
                share = min(backlog / free, (backlog + sum(map(len, out))) / self.size)
                count = min(count, math.ceil(share))
            # A square batch would hide it if the function took the columns for the points.
            count = 1 if count == self._waiting[0].rows.shape[1] else count
        else:
            count = int(_TASK_SECONDS / self._seconds)
            count = max(1, min(count, self.backlog // (2 * self.size))) if count > 1 else 1
        points = self._waiting.popleft()
        if count >= len(points):
            return points
        self._waiting.appendleft(points[count:])
        return points[:count]

    def timed(self, seconds: float) -> None:
        """Note how long a call took. A slow one is remembered for a while."""
        earlier = 0 if self._seconds == math.inf else 0.9 * self._seconds
        self._seconds = max(seconds, earlier, 1e-6)


class InThread(HostEvaluator):
    """Calls the objective in the caller's own thread, where signals arrive."""

    is_in_thread = True

    def __init__(
        self, function: Function, settings: Settings, on_error: str, notices: list[str]
    ) -> None:
        super().__init__(function, settings, on_error)
        self._caller = Caller(function)
        self._notices = notices

    def wait(self, is_over: Callable[[], bool]) -> None:
        has_no_bug = True
        try:
            self._evaluate(is_over)
        except Exception as error:
            # A bug would make the notice misleading, unless the code wants JAX's arrays.
            has_no_bug = isinstance(error, AttributeError) and isinstance(error.obj, np.ndarray)
            raise
        finally:
            if self._notices and has_no_bug:
                checks.warn(self._notices.pop())

    def _evaluate(self, is_over: Callable[[], bool]) -> None:
        while self._waiting:
            if self.function.vectorized:
                points = self.next_task(1)
                try:
                    points.buffer.fill(points.places, self._caller.batch(points))
                except Exception as error:
                    self.settle(points, 0, error)
            else:
                self._one_by_one(self._waiting.popleft(), is_over)
            if is_over():
                return

    def _one_by_one(self, points: Points, is_over: Callable[[], bool]) -> None:
        value_of = self._caller.by_index(points)
        values = []
        failure = None
        try:
            for index in range(len(points)):
                values.append(value_of(index))
                if is_over():
                    break
        except Exception as error:
            failure = error
        finally:
            points.buffer.fill(points.places[: len(values)], values)
        self.settle(points, len(values), failure)
