"""Runs fresh seeds in rounds of bounded size, and keeps only a count of those that fail."""

import contextlib
import dataclasses
import math
import time

import numpy as np

from jaxga.engine.driver import scheduler
from jaxga.engine.driver.job import Job
from jaxga.engine.driver.progress import ProgressBar
from jaxga.engine.driver.supervisor import Supervisor
from jaxga.engine.plan import devices, lane_counts
from jaxga.engine.plan.placement import placed
from jaxga.engine.plan.plan import Group
from jaxga.engine.plan.study import Study
from jaxga.engine.results.failure_counts import CountsCheckpoint, FailureCounts
from jaxga.engine.results.table import Results

_MOST_RUNS = 2**18  # of a round on each device, which is then long beside its fixed cost
_MOST_BYTES = 2**25  # of the results of those runs
_SHORTEST_SECONDS = 2
_LONGEST_SECONDS = 60
_SHARE_OF_TIME_LEFT = 0.7  # a round that the deadline cuts short is lost
_MARGIN = 1.1  # on the seeds that should be needed, which often saves a further round


class Rounds:
    """Each round is an ordinary job, for the next seeds of the settings that are still open.

    Only whole rounds count, since the runs that end first are seldom those that fail.

    Attributes:
        plan: That of all the settings, with one seed.
    """

    def __init__(self, supervisor: Supervisor, study: Study, enough: int, max_runs: int) -> None:
        settings, instances, _ = study.shape
        if max_runs < instances:
            raise ValueError(
                f"max_runs={max_runs} is less than the {instances} instances, on each of which "
                "every seed runs: raise it"
            )
        self.counts = FailureCounts(settings, instances, enough, max_runs // instances)
        self._supervisor = supervisor
        self._folder = study.checkpoint
        study = dataclasses.replace(study, checkpoint=None)
        plan, _ = supervisor.plan(study, supervisor.objective(study))
        # The devices and the lanes are chosen once, for all the runs that there may be.
        longest = dataclasses.replace(plan.study, seeds=range(self.counts.most_seeds))
        (plan,) = placed([dataclasses.replace(plan, study=longest)])
        plan = dataclasses.replace(plan, groups=[_for_millions(group) for group in plan.groups])
        self.plan = plan.part(np.arange(settings), range(1))
        self._row_bytes = Results(self.plan).row_bytes
        self._job: Job | None = None
        self._runs_per_second = 0.0
        self._runs_before = 0
        self._began = time.monotonic()

    def play(self, progress: bool | None) -> None:
        """Until no setting is open, or the time is up."""
        cluster = self._supervisor.cluster
        stop = self._supervisor.stop
        with contextlib.ExitStack() as opened:
            checkpoint = self._resumed(opened)
            cluster.require_same([self.plan.study.description(), self._limits(), self.counts.seeds])
            self._runs_before = self.counts.runs.sum()
            opened.enter_context(
                ProgressBar(progress, self._progress).shown((), 1, cluster.is_first)
            )
            while self.counts.is_open.any():
                settings, seeds = self._next_round()
                if not seeds or (has_failed := self._played(settings, seeds)) is None:
                    break
                with stop.held(), cluster.together():
                    self.counts.add(settings, has_failed)
                    if checkpoint and cluster.is_first:
                        checkpoint.save()
                stop.raise_signal()

    def _limits(self) -> list[int]:
        return [self.counts.enough, self.counts.most_seeds]

    def _resumed(self, opened: contextlib.ExitStack) -> CountsCheckpoint | None:
        if self._folder is None:
            return None
        checkpoint = CountsCheckpoint(self._folder, self.counts)
        cluster = self._supervisor.cluster
        with cluster.together():
            if cluster.is_first:
                evaluator = self._supervisor.evaluator(self.plan)
                opened.enter_context(checkpoint.claimed(self.plan, evaluator))
        with cluster.together():
            checkpoint.load()
        return checkpoint

    def _next_round(self) -> tuple[np.ndarray, range]:
        """The open settings that are furthest behind, and their seeds; none if the time is up."""
        counts = self.counts
        cluster = self._supervisor.cluster
        start, *ahead = np.unique(counts.seeds[counts.is_open]).tolist()
        settings = np.flatnonzero(counts.is_open & (counts.seeds == start))
        needed = counts.seeds_to_come()[settings].max() if start else counts.enough
        count = min(
            math.ceil(_MARGIN * needed),
            max(self._affordable_runs() // (len(settings) * counts.instances), 1),
            min([*ahead, counts.most_seeds]) - start,
        )
        count = cluster.least(0 if self._supervisor.stop.is_due() else count)
        return settings, range(start, start + count)

    def _affordable_runs(self) -> int:
        """As many as fit into a round's time and memory, but enough to fill the lanes."""
        plan = self.plan
        processes = self._supervisor.cluster.size
        seconds = plan.study.checkpoint_every
        if seconds is None:
            so_far = time.monotonic() - self._began
            seconds = min(max(so_far / 10, _SHORTEST_SECONDS), _LONGEST_SECONDS)
        seconds = min(seconds, _SHARE_OF_TIME_LEFT * self._supervisor.stop.seconds_left())
        lanes = max(group.program.layout.lanes for group in plan.groups)
        if plan.is_stepwise:
            workers = plan.study.workers
            fewest = max(lanes, workers if isinstance(workers, int) else 1)
        else:
            fewest = lanes * (devices.cores() if plan.on_cpu else len(plan.devices))
        most = min(_MOST_RUNS, _MOST_BYTES // self._row_bytes) * len(plan.devices)
        wanted = max(int(self._runs_per_second * seconds), fewest * processes)
        return min(wanted, most * processes)

    def _played(self, settings: np.ndarray, seeds: range) -> np.ndarray | None:
        """Which runs of a round have failed, or `None` if it was cut short."""
        supervisor = self._supervisor
        began = time.monotonic()
        cluster = supervisor.cluster
        stop = supervisor.stop
        job = self._job = Job(self.plan.part(settings, seeds))
        runs = np.arange(job.plan.study.size)
        tasks = scheduler.tasks_of([job], [cluster.share(runs)])
        with cluster.in_step(stop.set, lambda: None):
            scheduler.work(tasks, stop, lambda: None, lambda _: supervisor.evaluator(self.plan))
        stop.raise_signal()
        cluster.exchange(job.results, runs)
        job.snapshots.clear()  # their workers refer to the job, which would keep it in memory
        self._job = None
        self._runs_per_second = len(runs) / max(time.monotonic() - began, 1e-3)
        if not job.results.finished.all():
            return None
        return (job.results.columns["evals_to_target"] == 0).reshape(job.plan.study.shape)

    def _progress(self) -> tuple[float, str]:
        """The share that is done of this call's likely runs, and words for the counts."""
        counts = self.counts
        job = self._job
        in_round = job.results.finished.sum() * self._supervisor.cluster.size if job else 0
        counted = counts.runs.sum() - self._runs_before
        to_come = counts.seeds_to_come().sum() * counts.instances
        likely = counted + max(to_come, job.plan.study.size if job else 0)
        words = f"{counts.runs.sum() + in_round:,} runs, {counts.failures.sum():,} failures"
        if len(counts.seeds) > 1:
            words += f", {np.sum(~counts.is_open):,}/{len(counts.seeds):,} settings done"
        return min((counted + in_round) / likely, 1) if likely else 1, words


def _for_millions(group: Group) -> Group:
    chosen = lane_counts.for_millions(group.program.layout, group.shapes)
    return dataclasses.replace(group, program=dataclasses.replace(group.program, layout=chosen))
