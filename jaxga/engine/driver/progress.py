"""The progress bar."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jaxga.engine.compiled.loop import IDLE, Flight
from jaxga.engine.plan.plan import Plan
from jaxga.results.table import Results

_REFRESH_SECONDS = 0.2
_STYLE = "{percentage:3.0f}%|{bar}| {n:,.0f}/{total:,} runs [{elapsed}<{remaining}]"


class Progress:
    """Counts the `counted` runs that have finished, and the spent share of those in flight.

    With `shown=None` it appears in terminals and notebooks, once a study has taken a second.
    """

    def __init__(self, plan: Plan, results: Results, counted: np.ndarray, shown: bool | None):
        self._limits, self._results, self._refreshed = plan.context.limits, results, 0.0
        self._bar: Any = None
        if shown or (shown is None and is_watched()):
            with warnings.catch_warnings(action="ignore"):  # without ipywidgets the bar is text
                from tqdm.auto import tqdm
            self._bar = tqdm(
                total=int(counted.sum()),
                initial=int(results.finished.sum()),
                bar_format=_STYLE,
                delay=0 if shown else 1,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._show(self._results.finished.sum())
            self._bar.close()

    def update(self, flights: Callable[[], list[Flight]]) -> None:
        if self._bar is None or time.monotonic() < self._refreshed + _REFRESH_SECONDS:
            return
        self._refreshed, done = time.monotonic(), self._results.finished.sum()
        for runs, lanes in flights():
            evals = np.asarray(lanes.account.evals) / self._limits.max_evals
            generations = np.asarray(lanes.account.generations) / max(
                self._limits.max_generations, 1
            )
            done += np.maximum(evals, generations)[runs != IDLE].sum()
        self._show(done)

    def _show(self, done: float) -> None:
        self._bar.update(min(float(done), self._bar.total) - self._bar.n)


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
