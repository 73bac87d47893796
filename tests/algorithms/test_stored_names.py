"""The keys under which checkpoints and saved Optimizers hold a run never change.

Each line of the fixture names an algorithm and a kind of problem, and lists the keys that commit
a50b91e gave its run. A renamed field needs an entry in `STORED_NAMES`, and not a new fixture.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from jaxga.algorithms import BUILT_IN
from jaxga.algorithms.niche_search import Portfolio
from jaxga.algorithms.niche_search.strategy import Generation
from jaxga.algorithms.stored_names import ADDED_LATER, STORED_NAMES
from jaxga.engine.compiled.account import Limits
from jaxga.engine.compiled.lane import Context, Run, by_path, like
from jaxga.engine.compiled.race import RaceBudget
from jaxga.engine.compiled.steps import Steps
from jaxga.space import Space

LINES = (Path(__file__).parents[1] / "fixtures/stored-keys.txt").read_text().splitlines()
KEYS = {(name, kind): keys for name, kind, *keys in map(str.split, LINES)}
TRAITS = {
    "plain": {},
    "noisy": {"noisy": True},
    "constrained": {"constraints": 1},
    "loose": {"loose": True},
}


@pytest.mark.parametrize(("name", "kind"), KEYS)
def test_a_run_keeps_its_stored_keys(name, kind):
    low, high = np.zeros(2, np.float32), np.ones(2, np.float32)
    space = Space(low, high, low, high, bounded=True, dynamic=False, **TRAITS[kind])
    race_budget = RaceBudget(9, 1, 0.0) if space.noisy else None
    context = Context(space, Limits(99, 9, low, np.arange(2)), 1.0, None, race_budget)
    _, asked, lane = Steps().dry_run(context, Run(BUILT_IN[name](), np.zeros(3, np.uint32), 0))
    keys = by_path(lane) | by_path(asked._replace(all_exist=None))
    assert [key for key in keys if key not in ADDED_LATER] == KEYS[name, kind]


def test_the_portfolio_keeps_its_stored_keys():
    low, high = np.zeros(2, np.float32), np.ones(2, np.float32)
    space = Space(low, high, low, high, bounded=True, dynamic=False)
    context = Context(space, Limits(99, 9, low, np.arange(2)), 1.0)
    state = Steps().dry_run(context, Run(Portfolio(), np.zeros(3, np.uint32), 0))[2].state
    search = {key[6:] for key in (*KEYS["niche-search", "plain"], *ADDED_LATER) if ".state" in key}
    evolution = "x", "f", "former", "size", "cursor", "spent", "horizon", "means", "moments"
    assert by_path(state).keys() == {
        *(f".search{key}" for key in search),
        *(f".evolution.{name}" for name in evolution),
        *(".spent", ".due", ".record", ".anchor"),
    }


def test_the_table_names_only_fields_that_exist():
    assert all(stored.keys() <= set(state._fields) for state, stored in STORED_NAMES.items())


def test_a_users_state_keeps_its_own_names_beside_a_built_in_one():
    class State(NamedTuple):
        tolerances: int
        z: dict

    state = State(1, {"search": Generation(z=2, f=3, keys=None)})
    arrays = {".tolerances": 1, ".z['search'].noise": 2, ".z['search'].f": 3}
    assert by_path(state) == arrays
    assert like(state, dict(reversed(arrays.items()))) == state
