"""Workers fill their lanes from a queue, evolve them, and retire the runs that end."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxga.engine.compiled.account import Batch, Status
from jaxga.engine.compiled.loop import IDLE, Flight, Request
from jaxga.engine.compiled.steps import Lane, Outputs, Run
from jaxga.engine.driver.queue import Queue
from jaxga.engine.plan.plan import Plan
from jaxga.objective.host import Evaluate
from jaxga.results.table import Results

_SEGMENT_SECONDS = 0.1
_REFILL_SHARE = 1 / 8  # of the lanes may lie idle before a segment stops for more runs
_NAP_SECONDS = 0.001
_HOST_LANES = 64


class Bank:
    """One program's worth of lanes on one device."""

    def __init__(self, plan: Plan, queue: Queue, results: Results, device: Any) -> None:
        self.plan, self.queue, self.results, self.device = plan, queue, results, device
        self.program, self.width = queue.group.program, queue.group.program.layout.lanes
        blank = _zeros(queue.group.shapes.lane, self.width)
        self.context, lanes = jax.device_put((plan.context, blank), device)
        self.flight = Flight(np.full(self.width, IDLE), lanes)

    @property
    def busy(self) -> bool:
        return bool((self.flight.runs != IDLE).any())

    def claim(self) -> tuple[Flight, np.ndarray]:
        """Give idle lanes a run each. Returns the new flight, and which lanes are yet to start."""
        runs, lanes = self.flight.runs.copy(), self.flight.lanes
        idle = np.flatnonzero(runs == IDLE)
        taken = self.queue.take(len(idle))
        wanted = np.zeros(self.width, bool)
        if len(taken):
            slots = idle[: len(taken)]
            runs[slots], wanted[slots] = taken, True
            resumed = [slot for slot in slots if runs[slot] in self.queue.saved]
            if resumed:
                saved = [self.queue.saved[runs[slot]] for slot in resumed]
                lanes = jax.tree.map(lambda old, *new: _with_rows(old, resumed, new), lanes, *saved)
                lanes, wanted[resumed] = jax.device_put(lanes, self.device), False
        return Flight(runs, lanes), wanted

    def store(self, runs: np.ndarray, outputs: Outputs) -> np.ndarray:
        """Store the runs that have ended. Returns `runs` with those idle."""
        ended = (runs != IDLE) & (np.asarray(outputs["status"]) > Status.RUNNING.value)
        if ended.any():
            rows = {name: np.asarray(values)[ended] for name, values in outputs.items()}
            self.results.store(runs[ended], rows)
        return np.where(ended, IDLE, runs)


class HostBank(Bank):
    """A bank whose steps are called one by one, so it keeps its jobs on the device."""

    jobs: Run

    def claim(self) -> tuple[Flight, np.ndarray]:
        flight, wanted = super().claim()
        if (flight.runs != self.flight.runs).any():
            self.jobs = jax.device_put(self.plan.jobs(self.queue.group, flight.runs), self.device)
        return flight, wanted

    def retire(self, lanes: Lane) -> None:
        """Take over the evolved lanes, store the runs that have ended, and free their lanes."""
        runs = self.flight.runs
        if (np.asarray(lanes.account.status)[runs != IDLE] != Status.RUNNING.value).any():
            runs = self.store(runs, self.program.outputs(self.context, self.jobs, lanes))
        self.flight = Flight(runs, lanes)


class Worker:
    """Evolves a JAX objective's runs on one device, a compiled segment at a time."""

    def __init__(self, plan: Plan, results: Results, device: Any) -> None:
        self.plan, self.results, self.device = plan, results, device
        self.banks: Sequence[Bank] = []

    def work(self, queue: Queue) -> Iterator[None]:
        """Empty the queue, yielding whenever it is safe to stop."""
        bank = Bank(self.plan, queue, self.results, self.device)
        self.banks, length = [bank], 1
        rows = bank.width + bank.program.layout.reserves
        blank = jax.device_put(_zeros(queue.group.shapes.outputs, rows), self.device)
        while queue or bank.busy:
            flight, wanted = bank.claim()
            if (flight.runs == IDLE).all():
                time.sleep(_NAP_SECONDS)  # another worker may yet give reserves back
            else:
                began = time.perf_counter()
                generations = self._segment(bank, flight, wanted, length, blank)
                pace = generations / (time.perf_counter() - began)
                length = int(min(max(pace * _SEGMENT_SECONDS, 1), 2**30))
            yield

    def _segment(
        self, bank: Bank, flight: Flight, wanted: np.ndarray, length: int, blank: Outputs
    ) -> int:
        """Evolve the flight and some reserves for up to `length` generations. Returns how many."""
        going = (flight.runs != IDLE).sum()
        fewest = max(going - int(bank.width * _REFILL_SHARE), 1) if bank.queue else 1
        reserves = bank.queue.lend(bank.program.layout.reserves)
        count = bank.width + len(reserves)
        runs = np.full(len(blank["status"]), IDLE)
        runs[:count] = np.concatenate([flight.runs, reserves])
        jobs = self.plan.jobs(bank.queue.group, runs)
        request = Request(jobs, np.int32(count), wanted, np.int32(length), np.int32(fewest))
        reply = bank.program.segment(bank.context, request, flight.lanes, blank)

        rows = np.asarray(reply.rows)
        bank.flight = Flight(bank.store(runs, reply.outputs)[rows], reply.lanes)
        bank.queue.settle(reserves, unused=runs[rows.max() + 1 : count])
        return int(np.asarray(reply.generations))


class HostWorker(Worker):
    """Evolves a host objective's runs a generation at a time, evaluating all lanes together."""

    banks: list[HostBank]

    def __init__(self, plan: Plan, results: Results, device: Any, evaluate: Evaluate) -> None:
        super().__init__(plan, results, device)
        self.evaluate = evaluate

    def work(self, queue: Queue) -> Iterator[None]:
        program = queue.group.program
        count = -(-min(len(queue), _HOST_LANES) // program.layout.lanes)
        self.banks = [HostBank(self.plan, queue, self.results, self.device) for _ in range(count)]
        while True:
            self._refill()
            banks = [bank for bank in self.banks if bank.busy]
            if not banks:
                return
            asked = [program.ask(bank.context, bank.jobs, bank.flight.lanes) for bank in banks]
            generations = [np.asarray(bank.flight.lanes.account.generations) + 1 for bank in banks]
            values = self._values(asked, generations)
            for bank, *news in zip(banks, asked, values, strict=True):
                bank.retire(program.tell(bank.context, bank.jobs, bank.flight.lanes, *news))
            yield

    def _refill(self) -> None:
        starting, firsts = [], []
        for bank in self.banks:
            flight, wanted = bank.claim()
            if wanted.any():
                starting.append((bank, flight))
                firsts.append(bank.program.first(bank.context, bank.jobs, wanted))
            else:
                bank.flight = flight
        if starting:
            values = self._values(firsts, [np.zeros(bank.width, int) for bank, _ in starting])
            for (bank, (runs, lanes)), *news in zip(starting, firsts, values, strict=True):
                bank.flight = Flight(
                    runs, bank.program.begin(bank.context, bank.jobs, lanes, *news)
                )

    def _values(self, asked: list[Batch], generations: list[np.ndarray]) -> np.ndarray:
        """For each bank's candidates, the objective's values. Masked ones never reach it."""
        x = np.array([np.asarray(batch.x) for batch in asked])
        mask = np.array([np.asarray(batch.mask) for batch in asked])
        values = np.full(mask.shape, np.nan, x.dtype)
        if mask.any():
            found = self.evaluate(x[mask], np.repeat(generations, mask.sum(-1).ravel()))
            with np.errstate(over="ignore"):  # float32 may round a value to infinity
                values[mask] = found
        return values


def _zeros(shapes: Any, rows: int) -> Any:
    return jax.tree.map(lambda like: np.zeros((rows, *like.shape), like.dtype), shapes)


def _with_rows(array: Any, slots: list[int], rows: Any) -> np.ndarray:
    array = np.array(array)
    array[slots] = rows
    return array
