import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import jaxga
from jaxga import Choice, Integer, Optimizer, Real
from jaxga.optimize.saved_search import read
from jaxga.optimize.told import doubt_points

DE = jaxga.DE(population_size=12)
BOX = [(-2, 2)] * 2
RECIPE = {"dose": Real(1e-3, 10, log=True), "steps": Integer(1, 6), "salt": Choice(["Na", "K"])}
GUESS = {"dose": 1.0, "steps": 1, "salt": "Na"}
FIXTURE = Path(__file__).parents[1] / "fixtures/optimizer-1/search.npz"


def harvest(p):
    if p["steps"] == 6:
        return math.nan
    return p["steps"] + (p["salt"] == "K") - math.log10(p["dose"] / 0.05) ** 2


def lab():
    return Optimizer(RECIPE, algorithm=DE, seed=3, x0=GUESS, maximize=True, max_evals=600)


def answer(search, points):
    search.tell([harvest(p) for p in points], [p["steps"] - 4 for p in points])


def finished(search):
    while points := search.ask():
        answer(search, points)
    return search.result()


def assert_is_the_best_recipe(result):
    assert result.x == {"dose": pytest.approx(0.05, rel=0.02), "steps": 4, "salt": "K"}
    assert (result.success, result.nfev, result.maxcv) == (True, 600, 0)
    assert result.fun == harvest(result.x) == result.history[-1]


@pytest.mark.slow
def test_a_search_saved_around_every_call_is_the_same_search(tmp_path):
    path, search = tmp_path / "search", lab()
    assert search.ask()[0] == GUESS
    for _ in range(4):
        points = search.ask()
        search.save(path)
        search = Optimizer.load(path)
        assert search.ask() == points
        answer(search, points)
        search.save(path)
        search = Optimizer.load(path)
    result, whole = finished(search), finished(lab())
    assert_is_the_best_recipe(result)
    assert result.history.identical(whole.history)
    assert result.failures == whole.failures > 0


def test_a_file_of_format_1_goes_on():
    """It was saved after the third `ask` of `lab()`."""
    search = Optimizer.load(FIXTURE)
    assert search.result().nfev == 24
    answer(search, search.ask())
    assert_is_the_best_recipe(finished(search))


@pytest.mark.slow
def test_it_is_the_run_of_that_seed_however_the_constraints_come(tmp_path):
    def disc(x):
        return x @ x - 1

    problem = jaxga.Problem(np.sum, BOX, constraints=disc, host=True)
    runs = jaxga.run(DE, problem, seeds=[5], max_evals=100, lanes=1)
    for constraints, told in {disc: np.sum, "returned": lambda x: (x.sum(), disc(x))}.items():
        search = Optimizer(BOX, algorithm=DE, seed=5, max_evals=100, constraints=constraints)
        while points := search.ask():
            search.tell(map(told, points))
            search.save(tmp_path / "search")
            search = Optimizer.load(tmp_path / "search", constraints=constraints)
        np.testing.assert_allclose(search.result().x, runs.best_x[0])


@pytest.mark.slow
def test_a_noisy_search_ends_by_measuring_its_answer():
    search, rng = Optimizer(BOX, algorithm=DE, noisy=True, max_evals=600), np.random.default_rng(0)
    successes = []
    while points := search.ask():
        search.tell([x @ x + rng.normal() for x in points])
        successes.append(search.result().success)
    result = search.result()
    assert (successes[0], successes[-1]) == (False, True)
    assert abs(result.fun - result.x @ result.x) < 4 * result.fun_se < 1.2


@pytest.mark.slow
def test_the_default_needs_no_budget_and_stops_at_a_target():
    search = Optimizer(BOX, target=1e-6)
    while points := search.ask():
        search.tell([x @ x for x in points])
    assert search.result().fun <= 1e-6


@pytest.mark.slow
def test_a_refusal_leaves_the_search_as_it_was(tmp_path):
    search, path = lab(), tmp_path / "search"
    with pytest.raises(RuntimeError, match="call ask"):
        search.tell([1.0] * 12)
    answer(search, search.ask())
    points = search.ask()
    for message, told in {
        "3 entries for the 12 points": ([1, 2, 3],),
        "has None": ([None] * 12,),
        "2 numbers for each point": (np.ones((12, 2)),),
        "first tell": ([1] * 12,),
        "has True": ([1] * 12, [True] * 12),
    }.items():
        with pytest.raises(ValueError, match=message):
            search.tell(*told)
    assert search.ask() == points
    search.save(path)
    with pytest.raises(ValueError, match="seed was 3"):
        Optimizer.load(path, seed=4)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="not a whole saved search"):
        Optimizer.load(path)
    Optimizer(BOX, algorithm=DE, constraints=np.sum).save(path)
    with pytest.raises(ValueError, match="constraints=..."):  # noqa: RUF043
        Optimizer.load(path)


def started(**options):
    search = Optimizer(BOX, algorithm=DE, seed=5, max_evals=100, **options)
    return search, np.array(search.ask())


def test_tables_are_read_by_row_and_never_against_their_labels():
    search, x = started()
    order = np.arange(12)[::-1]
    table = pd.DataFrame({"f": x[:, 0] + x[:, 1], "g": -x[:, 0]}, [f"run {i}" for i in range(12)])
    for told in (
        (table.f.iloc[order], table.g),
        (table.f, table[["g"]].sort_index()),
        (table.f.set_axis(x[:, 0]).sort_index(), table.g),
        (xarray.DataArray(table.f.to_numpy()[order], {"point": order}), table.g),
    ):
        with pytest.raises(ValueError, match="read by position"):
            search.tell(*told)
    for flags in (table.g > 0, [[0.5, True]] * 12):
        with pytest.raises(ValueError, match="give numbers"):
            search.tell(table.f, flags)
    values = table.f.astype("Float64").mask(table.f == table.f[table.g <= 0].min())
    search.tell(values.to_frame(), table[["g"]])
    result = search.result()
    assert result.fun == result.x.sum() == values[table.g <= 0].min()
    assert result.failures == 1


def test_the_points_are_not_taken_for_values():
    search = Optimizer([(0, 1)], algorithm=DE)
    points = search.ask()
    for told in (points, np.array(points, "float32"), points[::-1]):
        with pytest.raises(ValueError, match="are the points"):
            search.tell(told, [-1.0] * 12)
    rows = np.array(points)
    with pytest.warns(UserWarning, match="unless that is meant"):
        doubt_points("values", rows, rows, is_sure=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "failure", [([math.nan] * 12,), ([math.nan] * 12,) * 2, ([9.0] * 12, [math.nan] * 12)]
)
def test_failed_batches_leave_the_number_of_constraints_open(failure, tmp_path):
    def outcome(*failure):
        search, _ = started()
        for _ in range(2):
            search.tell(*failure)
            search.save(tmp_path / "search")
            search = Optimizer.load(tmp_path / "search")
            search.ask()
        while points := search.ask():
            search.tell([x.sum() for x in points], [-1 - x for x in points])
        return search.result()

    found, known = outcome(*failure), outcome(failure[0], np.full((12, 2), math.nan))
    assert (found.success, found.nfev, found.failures) == (True, 100, known.failures)
    assert found.fun == known.fun == found.x.sum()


def test_a_search_is_not_resumed_as_another(tmp_path):
    def below(x, level):
        return x[1] - level

    search, x = started(constraints=below, args=(1.0,))
    search.tell(x.sum(axis=1))
    search.save(path := tmp_path / "search")
    for message, other in {
        "target was None": {"target": -9},
        "x0 was None": {"x0": [0, 0]},
        "equality_tol was 1e-06": {"equality_tol": 0.1},
        "init_bounds": {"init_bounds": [(0, 1)] * 2},
        "algorithm.population_size was 12": {"algorithm": jaxga.DE(population_size=8)},
        "other constraints": {"args": (1.5,)},
        "by other": {"constraints": lambda x, level: x[0]},
        "ranked its points": {"constraints": None},
    }.items():
        with pytest.raises(ValueError, match=message):
            Optimizer.load(path, **{"constraints": below} | other)
    same = Optimizer.load(path, constraints=[below], args=1, bounds=np.array(BOX), algorithm=DE)
    assert same.result().fun == search.result().fun


@pytest.mark.slow
def test_the_default_for_many_variables_reloads(tmp_path):
    search = Optimizer([(0, 1)] * 201)
    search.save(tmp_path / "search")
    np.testing.assert_array_equal(Optimizer.load(tmp_path / "search").ask(), search.ask())


@pytest.mark.slow
def test_damage_anywhere_is_reported_or_harmless(tmp_path):
    path, good = tmp_path / "search", FIXTURE.read_bytes()
    whole, refused = read(FIXTURE), 0
    for place in range(0, len(good), 23):
        path.write_bytes(good[:place] + bytes([good[place] ^ 1]) + good[place + 1 :])
        try:
            facts, arrays = read(path)
        except ValueError as error:
            refused += str(path) in str(error)
        else:
            np.testing.assert_equal((facts, arrays), (whole[0], {n: whole[1][n] for n in arrays}))
    assert refused > len(good) / 23 / 2


@pytest.mark.parametrize("failed", [np.nan, np.ma.masked])
def test_a_failed_point_needs_no_pair_of_value_and_constraints(failed):
    search = Optimizer(BOX, algorithm=DE, constraints="returned")
    pairs = [(x.sum(), -1.0) for x in search.ask()[1:]]
    with pytest.raises(ValueError, match="give a pair"):
        search.tell([1.0, *pairs])
    search.tell([failed, *pairs])
    assert (search.result().failures, search.result().fun) == (1, min(pairs)[0])
