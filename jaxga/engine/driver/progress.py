"""The progress bar."""

import contextlib
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxga._jax.cache.executables import is_compiling
from jaxga.engine.driver.job import Job

_REFRESH_SECONDS = 0.2
_SECONDS_TO_JUDGE_BY = 0.5


class ProgressBar:
    """With `wanted=None` it appears in terminals and notebooks, once a call has taken a second.

    It counts runs, unless a `search` gives the share that it has done, and words for that.
    """

    def __init__(
        self, wanted: bool | None, search: Callable[[], tuple[float, str]] | None = None
    ) -> None:
        self._wanted = wanted
        self._search = search

    @contextlib.contextmanager
    def shown(self, jobs: Sequence[Job], processes: int, is_first: bool) -> Iterator[None]:
        """A thread of its own keeps it moving while the others compile or wait for an objective."""
        if not is_first or not (self._wanted or (self._wanted is None and _is_watched())):
            yield
            return
        with warnings.catch_warnings(action="ignore"):  # without ipywidgets the bar is text
            from tqdm.auto import tqdm
        self._jobs = jobs
        self._processes = processes
        self._start = self._runs_done()
        self._seconds = 0.0
        self._looked_at = time.monotonic()
        style = "{percentage:3.0f}%|{bar}| {desc}"
        share, words = self._words()
        bar = tqdm(
            total=1.0,
            initial=share,
            desc=words,
            bar_format=style,
            miniters=0,
            delay=0 if self._wanted else 1,
        )
        done = threading.Event()

        def refresh() -> None:
            while not done.wait(_REFRESH_SECONDS):
                self._show(bar)

        thread = threading.Thread(target=refresh, name="jaxga-progress", daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            self._show(bar)
            bar.close()

    def _show(self, bar: Any) -> None:
        share, words = self._words(
            bar.format_interval(bar.format_dict["elapsed"]), bar.format_interval
        )
        bar.set_description_str(words, refresh=False)
        bar.update(share - bar.n)

    def _words(self, elapsed: str = "00:00", spelt: Any = str) -> tuple[float, str]:
        total = sum(job.plan.study.size for job in self._jobs) or 1  # a share, without jobs
        # The other processes are taken to be as far as this one.
        gained = (self._runs_done() - self._start) * self._processes
        done = min(self._start + gained, total)
        now = time.monotonic()
        self._seconds += 0 if is_compiling() else now - self._looked_at
        self._looked_at = now
        if is_compiling():
            clock = f"{elapsed}, compiling"
        elif gained > 0 and self._seconds >= _SECONDS_TO_JUDGE_BY:
            clock = f"{elapsed}<{spelt(self._seconds * (total - done) / gained)}"
        else:
            clock = elapsed
        return done / total, f"{self._count(done, total)}{self._place()} [{clock}]"

    def _place(self) -> str:
        """Nothing, unless the planner has kept runs from an accelerator."""
        kept = [job.plan.reason_for_cpu is not None for job in self._jobs]
        if not any(kept):
            return ""
        return f", {'' if all(kept) else 'some '}on the CPU, which should be quicker"

    def _count(self, done: float, total: int) -> str:
        return self._search()[1] if self._search else f"{int(done):,}/{total:,} runs"

    def _runs_done(self) -> float:
        """Those that have finished, and the spent share of the others."""
        if self._search:
            return self._search()[0]
        done = 0.0
        for job in self._jobs:
            columns = job.results.columns
            limits = job.plan.context.limits
            evals = columns["evals"] / limits.max_evals
            spent = np.maximum(evals, columns["generations"] / max(limits.max_generations, 1))
            done += np.where(job.results.finished, 1, spent.clip(max=0.999)).sum()
        return done


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
