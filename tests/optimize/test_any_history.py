"""In any order of events, no value is lost, paid for twice, or given to another point."""

import math
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import jaxga

pytestmark = pytest.mark.slow

SEEDED = settings(
    max_examples=6,
    stateful_step_count=14,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
ORIGIN = np.array([0, 1.7e9])
BOX = np.column_stack([ORIGIN - 3, ORIGIN + 3])


def ripples(x, height=1.0):
    return float(np.sum((x - ORIGIN - 1) ** 2 - height * np.cos(5 * (x - ORIGIN))))


def listed(result):
    table = result.evaluations
    return [(tuple(row[:2]), row[2]) for row in table[["x0", "x1", "value"]].to_numpy().tolist()]


class InFolder(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())

    def teardown(self):
        shutil.rmtree(self.folder)


class Lab(InFolder):
    """`told` is the plain tally, and `out` holds the points that wait for a value."""

    @initialize(algorithm=st.sampled_from([None, jaxga.DE(population_size=8)]))
    def begin(self, algorithm):
        self.told, self.out, self.budget, self.recalls = [], [], 30, algorithm is None
        self.search = jaxga.Optimizer(BOX, algorithm=algorithm, max_evals=self.budget)

    @rule(count=st.integers(1, 9))
    def ask(self, count):
        new = self.search.ask(count)
        self.out += new
        assert len(self.out) <= max(self.budget - len(self.told), len(self.out) - len(new))
        assert not (self.recalls and {*map(tuple, new)} & {point for point, _ in self.told})

    @precondition(lambda self: self.out)
    @rule(order=st.randoms(), fails=st.booleans(), digits=st.sampled_from([None, 4]))
    def add(self, order, fails, digits):
        order.shuffle(self.out)
        points = [self.out.pop() for _ in range(order.randint(1, len(self.out)))]
        points = (
            points if digits is None else [np.array([float(f"{v:.4f}") for v in x]) for x in points]
        )
        values = [math.nan if fails and k == 0 else ripples(x) for k, x in enumerate(points)]
        self.search.add(points, values)
        self.told += zip(map(tuple, points), values, strict=True)

    @rule(seed=st.integers(0, 99))
    def add_a_point_of_its_own(self, seed):
        point = np.random.default_rng([seed, len(self.told)]).uniform(*BOX.T)
        self.search.add([point], [ripples(point)])
        self.told.append((tuple(point), ripples(point)))

    @rule()
    def answer_all(self):
        points = self.search.ask()
        assert points or len(self.told) >= self.budget
        assert len(self.told) + len(self.out) > self.budget or {*map(tuple, self.out)} <= {
            *map(tuple, points)
        }
        if points:
            self.search.tell(values := [ripples(x) for x in points])
            self.told += zip(map(tuple, points), values, strict=True)
            self.out = [x for x in self.out if tuple(x) not in {*map(tuple, points)}]

    @rule(more=st.sampled_from([0, 0, 15]))
    def save_and_load(self, more):
        self.search.save(path := self.folder / "search")
        with pytest.raises(ValueError, match="different search"):
            jaxga.Optimizer.load(path, maximize=True)
        self.budget += more
        self.search = jaxga.Optimizer.load(path, max_evals=self.budget)

    @invariant()
    def agrees_with_the_tally(self):
        if self.told:
            result = self.search.result()
            np.testing.assert_equal(listed(result), self.told)
            values = [value for _, value in self.told]
            assert (result.nfev, result.failures) == (len(values), np.isnan(values).sum())
            if result.failures < result.nfev:
                assert result.fun == np.nanmin(values) == ripples(result.x)


class Killed(BaseException):
    pass


class World:
    """What happens around the objective, and is no part of it."""

    def __init__(self):
        self.calls, self.left, self.is_down = [], [10**9], False

    def simulator(self, height):
        def simulate(x):
            self.left[0] -= 1
            if self.left[0] < 0:
                raise Killed
            if self.is_down:
                raise ConnectionError("no licence")
            self.calls.append(tuple(x))
            return math.nan if x[0] < -2.5 else ripples(x, height)

        return simulate


class Cluster(InFolder):
    """`paid` is the plain tally. A call may check two of its points for each budget so far."""

    @initialize(algorithm=st.sampled_from([None, jaxga.DE(population_size=8)]))
    def begin(self, algorithm):
        self.world, self.algorithm, self.budgets = World(), algorithm, [40]
        self.paid, self.best = set(), math.inf

    def minimized(self, height=1.0):
        options = {"max_evals": self.budgets[-1], "algorithm": self.algorithm, "host": True}
        self.world.calls.clear()
        return jaxga.minimize(self.world.simulator(height), BOX, checkpoint=self.folder, **options)

    def files(self):
        return {path: path.read_bytes() for path in self.folder.rglob("*.*")}

    def note_calls(self):
        calls = self.world.calls
        new = [point for point in calls if point not in self.paid]
        assert len(calls) - len(new) <= 2 * len(self.budgets)
        assert len(set(new)) == len(new)
        self.paid |= set(new)
        assert len(self.paid) <= self.budgets[-1]

    @rule(after=st.integers(0, 45))
    def call_and_kill(self, after):
        self.world.left[0] = after
        try:
            result = self.minimized()
        except Killed:
            self.note_calls()
        else:
            self.check(result)
        self.world.left[0] = 10**9

    @rule()
    def call(self):
        self.check(self.minimized())

    def check(self, result):
        self.note_calls()
        assert {point for point, _ in listed(result)} == self.paid
        assert result.nfev == len(self.paid)
        for point, value in listed(result):
            assert math.isnan(value) or value == ripples(np.array(point))
        assert result.fun == ripples(result.x) == np.nanmin(result.evaluations.value) <= self.best
        self.best = result.fun

    @rule(more=st.integers(1, 30))
    def raise_the_budget(self, more):
        self.budgets.append(self.budgets[-1] + more)

    @precondition(lambda self: self.best < math.inf)
    @rule(is_down=st.booleans())
    def edit_or_lose_the_simulator(self, is_down):
        before, self.world.is_down = self.files(), is_down
        with pytest.raises(ConnectionError if is_down else ValueError):
            self.minimized(1.0 if is_down else 1.5)
        self.world.is_down = False
        assert self.files() == before


TestOptimizer, TestCheckpointedMinimize = Lab.TestCase, Cluster.TestCase
TestOptimizer.settings = TestCheckpointedMinimize.settings = SEEDED
