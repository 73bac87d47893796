import numpy as np
import pytest

import jaxga
from jaxga.engine.driver import segments
from jaxga.engine.driver.queue import Queue
from jaxga.engine.plan import devices
from jaxga.engine.results.snapshots import Snapshot
from tests.studies import BOWL, SMALL_GGA

pytestmark = [pytest.mark.core, pytest.mark.optimised]


def run(seeds, **options):
    """Runs of very uneven length, of which some end with their first population."""
    return jaxga.run(SMALL_GGA, BOWL, seeds=seeds, max_evals=600, target=0.05, **options)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [1, None])
def test_a_run_is_the_same_whether_it_waited_as_a_reserve_or_not(lanes, monkeypatch):
    sweep = {"n_delta": [3, 20]}
    together = run(300, lanes=lanes, sweep=sweep)
    assert together.generations.min() == 0
    assert together.generations.max() > 20
    for seed in (0, 77, 299):
        assert run([seed], lanes=lanes, sweep=sweep).equals(together.sel(seed=[seed]))

    # Segments of one generation give most of their reserves back.
    monkeypatch.setattr(segments, "SEGMENT_SECONDS", 0)
    monkeypatch.setattr(devices, "cores", lambda: 3)
    assert run(60, lanes=lanes, sweep=sweep).equals(together.isel(seed=slice(60)))


def test_short_runs_share_a_call_from_python(monkeypatch):
    loans, lend = [], Queue.lend
    monkeypatch.setattr(Queue, "lend", lambda *args: loans.append(1) or lend(*args))
    monkeypatch.setattr(devices, "cores", lambda: 1)
    run(1000, lanes=1)
    assert 0 < len(loans) < 100


def test_unused_reserves_are_taken_next_and_count_as_waiting_meanwhile():
    queue = Queue(np.arange(10), None, workers=2)
    loan = queue.lend(100)
    assert loan.tolist() == [0, 1, 2]
    assert queue.take(100).tolist() == list(range(3, 10))
    assert len(queue) == 3
    queue.settle(loan, unused=loan[1:])
    assert queue.take(100).tolist() == [1, 2]
    assert not queue


def test_a_run_to_resume_is_never_a_reserve():
    queue = Queue(np.arange(6), Snapshot(np.array([4]), {}), workers=1)
    assert not len(queue.lend(100))
    assert queue.take(1).tolist() == [4]
    assert queue.lend(100).tolist() == [0, 1, 2, 3, 5]
