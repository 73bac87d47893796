"""Small budgets, evaluations that are never repeated, and the habits of SciPy's users."""

import concurrent.futures
import multiprocessing.pool
from pathlib import Path

import numpy as np
import pytest

import jaxga
from jaxga.optimize import log
from tests.studies import BOUNDS, CENTRE, bowl

MIXED = {"n": jaxga.Integer(0, 20, shape=2), "size": jaxga.Integer(10, 100, step=5), "x": (0, 1)}
SAVED = Path(__file__).parents[1] / "fixtures" / "optimizer-2"


def mixed(p):
    return np.sum((p["n"] - [6, 13]) ** 2) / 400 + (p["size"] - 35) ** 2 / 8e3 + (p["x"] - 0.7) ** 2


def counted(fn):
    def call(x):
        call.seen.append(repr(x if isinstance(x, dict) else x.tolist()))
        return fn(x)

    call.seen = []
    return call


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.slow
def test_a_small_budget_serves_integers_with_a_shape_and_a_step():
    found = [jaxga.minimize(mixed, MIXED, host=True, max_evals=40, seed=seed) for seed in range(5)]
    assert np.median([own.fun for own in found]) < 1e-8
    table = found[0].evaluations
    assert table.columns.tolist() == ["n[0]", "n[1]", "size", "x", "value"]
    assert (table["size"] % 5 == 0).all()
    assert len(table.drop_duplicates()) == found[0].nfev == 40
    assert table.value.min() == found[0].fun


def test_no_point_is_paid_for_twice_and_a_small_space_ends():
    fn = counted(lambda x: float(np.sum((x - 1) ** 2)))
    found = jaxga.minimize(fn, [(0, 2)] * 2, integrality=True, host=True, max_evals=600)
    assert (len(fn.seen), found.nfev, found.fun, found.converged) == (9, 9, 0, True)
    fn.seen.clear()
    search = jaxga.RandomSearch(population_size=8)
    found = jaxga.minimize(
        fn, [(0, 5)] * 2, integrality=True, host=True, max_evals=64, algorithm=search
    )
    assert len(set(fn.seen)) == len(fn.seen) == found.nfev < 37


def test_known_evaluations_are_built_on():
    fn = counted(valley)
    first = jaxga.minimize(fn, BOUNDS, host=True, max_evals=30)
    pairs = first.evaluations[["x0", "x1"]].to_numpy(), first.evaluations.value
    for known in (first, first.evaluations, pairs):
        del fn.seen[30:]
        second = jaxga.minimize(fn, BOUNDS, host=True, max_evals=90, known=known)
        assert len(set(fn.seen)) == len(fn.seen) == 30 + second.nfev == len(second.evaluations)
        assert second.fun < first.fun / 10
    with pytest.raises(ValueError, match="outside its bounds"):
        jaxga.minimize(fn, BOUNDS, known=([[9, 9]], [1]))


@pytest.mark.slow
def test_a_checkpoint_takes_a_larger_budget(tmp_path):
    fn, values = counted(valley), []
    for budget in (30, 60, 150, 150):
        found = jaxga.minimize(fn, BOUNDS, host=True, max_evals=budget, checkpoint=tmp_path)
        assert len(set(fn.seen)) == found.nfev == found.history.evaluation[-1] <= budget
        values.append(found.fun)
    assert values[0] > values[1] > values[2] == values[3]


def test_a_full_log_says_so(monkeypatch):
    monkeypatch.setattr(log, "MOST_BYTES", 4000)
    found = jaxga.minimize(valley, BOUNDS, host=True, max_evals=30)
    assert "log was full" in found.message
    assert len(found.evaluations) < found.nfev == 30


def test_nothing_but_failures_ends_early_with_the_first_error():
    with pytest.warns(UserWarning, match="failed"):
        found = jaxga.minimize(lambda x: {}["typo"], BOUNDS, on_error="nan", max_evals=5000)
    assert not found.success
    assert "KeyError: 'typo'" in found.message
    assert found.nfev == found.failures < 300


@pytest.mark.slow
def test_one_instance_that_always_fails_does_not_end_the_others():
    options = {"on_error": "nan", "max_evals": 350, "integrality": [True] + [False] * 5}
    with pytest.warns(UserWarning, match="failed"):
        found = jaxga.minimize(
            lambda x, n: x[0] ** 2 + 1 / n, [(-3, 3)] * 6, args=(jaxga.Each([0, 1]),), **options
        )
    assert found.success.tolist() == [False, True]


def test_the_best_local_search_is_finished():
    def narrow(x):
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    found = jaxga.minimize(narrow, [(-2, 2)] * 2, host=True, max_evals=500, target=1e-6)
    assert found.success
    assert found.nit == 1  # and so before the engine's search


def test_workers_get_several_points_at_a_time():
    with (
        multiprocessing.pool.ThreadPool(4) as pool,
        concurrent.futures.ThreadPoolExecutor(4) as ours,
    ):
        found = [
            jaxga.minimize(bowl, BOUNDS, args=(CENTRE,), max_evals=25, workers=workers)
            for workers in (ours, ours.map, pool.map, map)
        ]
    assert len({own.fun for own in found}) == 1
    assert found[0].fun < 1e-8


def test_scipys_habits():
    seen, options = [], {"host": True, "max_evals": 15}
    for callback in (
        lambda xk: seen.append(xk),
        lambda xk, convergence: seen.append(xk),
        lambda *, intermediate_result: seen.append(intermediate_result.x),
        lambda result: seen.append(result.x),
    ):
        jaxga.minimize(valley, BOUNDS, callback=callback, **options)
        assert seen.pop().shape == (2,)
    values = [
        jaxga.minimize(valley, BOUNDS, **own, **options).fun
        for own in ({"rng": 3}, {"seed": 3}, {"seed": None}, {"seed": None})
    ]
    assert values[0] == values[1] != values[2] != values[3]
    with pytest.raises(TypeError, match="maxiter is an option of SciPy's: give max_evals"):
        jaxga.minimize(valley, BOUNDS, maxiter=9)


@pytest.mark.slow
def test_an_optimizer_spends_a_small_budget_on_models():
    search = jaxga.Optimizer([(-5, 5)] * 5, max_evals=40)
    while points := search.ask():
        search.tell([bowl(x, 1.0) for x in points])
    assert search.result().fun < 1e-8
    assert len(search.result().evaluations) == search.result().nfev == 40


@pytest.mark.slow
@pytest.mark.parametrize("max_evals", [None, 30])
def test_an_optimizer_asks_for_no_point_twice_and_ends_with_the_space(max_evals, tmp_path):
    search, seen = jaxga.Optimizer([(0, 3)] * 2, integrality=True, max_evals=max_evals), []
    while points := search.ask():
        search.save(tmp_path / "search")
        search = jaxga.Optimizer.load(tmp_path / "search")
        search.tell([bowl(x, 1.0) for x in points])
        seen += map(tuple, points)
    found = search.result()
    assert (len(seen), len(set(seen)), found.nfev, found.fun) == (16, 16, 16, 0)
    assert (found.converged, found.message) == (True, "Every point has been evaluated.")


@pytest.mark.slow
def test_rounds_of_models_survive_saving(tmp_path):
    def points_asked(reloads):
        search = jaxga.Optimizer(BOUNDS, max_evals=25)
        while points := search.ask(4):
            search.add(points, [valley(x) for x in points])
            search.save(tmp_path / "search")
            search = jaxga.Optimizer.load(tmp_path / "search") if reloads else search
        return search.result().evaluations

    assert points_asked(True).equals(points_asked(False))


@pytest.mark.slow
def test_each_instance_of_a_python_function_gets_the_models():
    centres = jaxga.Each([CENTRE, CENTRE / 2])
    options = {"host": True, "max_evals": 30, "integrality": [True, False]}
    found = jaxga.minimize(bowl, BOUNDS, args=(centres,), **options)
    alone = [jaxga.minimize(bowl, BOUNDS, args=(own,), **options) for own in centres.values]
    assert found.fun.tolist() == [own.fun for own in alone]


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [None, jaxga.DE(population_size=8)])
def test_values_may_come_in_any_order_and_a_saved_search_may_grow(algorithm, tmp_path):
    search, out, seen = jaxga.Optimizer(BOUNDS, algorithm=algorithm, max_evals=30), [], []
    search.add([[1.0, 0.0]], [bowl(np.array([1.0, 0.0]), CENTRE)])
    for budget in (30, 45):
        search.save(tmp_path / "search")
        search = jaxga.Optimizer.load(tmp_path / "search", max_evals=budget)
        while out := [*out, *search.ask(3 - len(out))]:
            seen.append(x := out.pop(len(seen) % len(out)))
            search.add([x], [bowl(x, CENTRE)])
            if len(seen) == 9:
                search.save(tmp_path / "search")
                search = jaxga.Optimizer.load(tmp_path / "search")
        assert len(seen) + 1 == search.result().nfev == budget
    assert search.result().fun == min(0.5, bowl(np.array(seen), CENTRE).min())
    with pytest.raises(ValueError, match="max_evals was 45 and is now 20"):
        search.save(tmp_path / "search") or jaxga.Optimizer.load(tmp_path / "search", max_evals=20)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["models", "engine"])
def test_optimizers_of_format_2_open_with_their_points_out(name):
    """Each had been told 11 values on the bowl, and had two more points out."""
    search = jaxga.Optimizer.load(SAVED / f"{name}.npz")
    table = search.result().evaluations
    np.testing.assert_allclose(table.value, bowl(table[["x0", "x1"]].to_numpy(), CENTRE))
    assert len(table) == 11
    np.testing.assert_array_equal(search.ask()[:2], np.loadtxt(SAVED / f"{name}-out.txt"))
    while points := search.ask():
        search.tell([bowl(x, CENTRE) for x in points])
    assert search.result().nfev == 40


def test_the_searchs_own_restarts_count_as_agreeing():
    found = jaxga.minimize(bowl, BOUNDS, args=(CENTRE,), host=True, polish=False, max_evals=3000)
    assert found.agreeing > 3
    assert "independent descents reached it" in found.message
