"""The arrays of a run in flight are found under the keys that earlier formats gave them.

Each line of the fixture names an algorithm and a kind of problem, and lists the keys that commit
a50b91e gave its run. A renamed field needs an entry in the migration, and not a new fixture.
"""

from pathlib import Path

import numpy as np
import pytest

from jaxga.algorithms import BUILT_IN
from jaxga.algorithms.niche_search import Portfolio
from jaxga.engine.compiled.account import Limits
from jaxga.engine.compiled.lane import Context, Run, by_path
from jaxga.engine.compiled.race import RaceBudget
from jaxga.engine.compiled.steps import Steps
from jaxga.engine.results.migration import upgraded_lanes
from jaxga.space import Space

LINES = (Path(__file__).parents[1] / "fixtures/stored-keys.txt").read_text().splitlines()
KEYS = {(name, kind): keys for name, kind, *keys in map(str.split, LINES)}
TRAITS = {
    "plain": {},
    "noisy": {"noisy": True},
    "constrained": {"constraints": 1},
    "loose": {"loose": True},
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), KEYS)
def test_a_run_keeps_its_stored_keys(name, kind):
    low, high = np.zeros(2, np.float32), np.ones(2, np.float32)
    space = Space(low, high, low, high, bounded=True, dynamic=False, **TRAITS[kind])
    race_budget = RaceBudget(9, 1, 0.0) if space.noisy else None
    context = Context(space, Limits(99, 9, low, np.arange(2)), 1.0, None, race_budget)
    _, asked, lane = Steps().dry_run(context, Run(BUILT_IN[name](), np.zeros(3, np.uint32), 0))
    assert_found_in_order(by_path(lane) | by_path(asked._replace(all_exist=None)), KEYS[name, kind])


def assert_found_in_order(shapes, keys):
    """Each stored array holds its own number, so that no two can be swapped unseen."""
    shapes = dict.fromkeys(shapes, np.zeros((), int))
    lanes = upgraded_lanes({key: np.array([n]) for n, key in enumerate(keys, 1)}, shapes)
    assert [own.item() for own in lanes.values() if own] == list(range(1, len(keys) + 1))


def test_the_portfolio_keeps_its_stored_keys():
    low, high = np.zeros(2, np.float32), np.ones(2, np.float32)
    space = Space(low, high, low, high, bounded=True, dynamic=False)
    context = Context(space, Limits(99, 9, low, np.arange(2)), 1.0)
    state = Steps().dry_run(context, Run(Portfolio(), np.zeros(3, np.uint32), 0))[2].state
    plain = [key[6:] for key in KEYS["niche-search", "plain"] if key.startswith(".state")]
    evolution = "x", "f", "former", "size", "cursor", "spent", "horizon", "means", "moments"
    keys = [f".search{key}" for key in (*plain, ".agreeing")] + [
        f".evolution.{n}" for n in evolution
    ]
    stored = dict.fromkeys([*keys, ".spent", ".due", ".record", ".anchor"], np.zeros(1))
    lanes = upgraded_lanes(stored, dict.fromkeys(by_path(state), np.zeros(())))
    assert len(lanes) == len(stored)
