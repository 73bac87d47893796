import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxga
from jaxga.analysis import peak_ratio

NAN = np.nan
TWINS = jaxga.problems.Benchmark(
    jnp.sum, [(0, 9)], maximize=True, name="twins", optimum=5.0, optima=np.ones((2, 1)), radius=0.5
)


def result(members, status="max_evals", problem="twins"):
    """From `(x, f)` pairs by seed and member."""
    members = np.array(members, float)
    by_seed = {"best_f": 0.0, "evals": 1, "evals_to_target": NAN, "status": status}
    return xr.Dataset(
        {name: ("seed", np.broadcast_to(value, len(members))) for name, value in by_seed.items()}
        | {"population": (("seed", "member", "variable"), members[..., :1])}
        | {"fitness": (("seed", "member"), members[..., 1])},
        attrs={"problem": problem, "dim": 1, "algorithm": "A"},
    )


RUNS = [
    [(1.3, 4.95), (1.0, 5.0), (7.0, 4.995), (4.0, 3.0)],  # the first is too near the second
    [(7.0, 5.0), (NAN, NAN), (NAN, NAN), (NAN, NAN)],
]


def test_a_case_counted_by_the_rule():
    table = peak_ratio(result(RUNS), TWINS).loc["A"]
    assert table.index.tolist() == [1e-1, 1e-2, 1e-3, 1e-4, 1e-5]
    assert table.peak_ratio.tolist() == [0.75, 0.75, 0.5, 0.5, 0.5]
    assert table.success_rate.tolist() == [0.5, 0.5, 0, 0, 0]
    assert table.precision.tolist() == [0.6, 0.6, 0.4, 0.4, 0.4]
    assert table.peak_ratio_se.tolist() == pytest.approx([0.25, 0.25, 0, 0, 0])


def test_the_radius_and_the_accuracies_can_be_set_and_no_run_exceeds_one():
    runs = result(RUNS[:1])
    assert peak_ratio(runs, TWINS, accuracies=[3], radius=0.1).peak_ratio.item() == 1
    assert peak_ratio(runs, TWINS, accuracies=[3], radius=9).peak_ratio.item() == 0.5


def test_a_minimised_problem_scores_like_its_mirror_image():
    mirrored = dataclasses.replace(TWINS, maximize=False, optimum=-5.0)
    flipped = peak_ratio(result(np.array(RUNS) * [1, -1]), mirrored)
    assert flipped.equals(peak_ratio(result(RUNS), TWINS))


def test_unfinished_and_empty_runs():
    table = peak_ratio(result(RUNS, status=["unfinished", "max_evals"]), TWINS)
    assert (table.runs.iloc[0], table.peak_ratio.iloc[0]) == (1, 0.5)
    assert peak_ratio(result(RUNS, status="unfinished"), TWINS).peak_ratio.isna().all()
    empty = peak_ratio(result([[(NAN, NAN)]]), TWINS)
    assert (empty.peak_ratio == 0).all()
    assert empty.precision.isna().all()


@pytest.mark.slow
def test_a_comparison_of_built_in_problems_of_different_sizes():
    algorithms = {"A": jaxga.RandomSearch(population_size=12)}
    options = {"seeds": 3, "max_evals": 300, "keep_population": True}
    runs = jaxga.compare(algorithms, ["cec2013-f2", "cec2013-f5"], **options)
    table = peak_ratio(runs, accuracies=[1e9, 0], radius=1e9)
    assert table.peak_ratio.tolist() == pytest.approx([1 / 5, 0, 1 / 2, 0])
    assert table.index.names == ["algorithm", "problem", "accuracy"]


@pytest.mark.parametrize(
    ("runs", "problem", "message"),
    [
        (result(RUNS).drop_vars("population"), TWINS, "keep_population=True"),
        (result(RUNS), None, "optima of 'twins' are not known"),
        (result(RUNS), dataclasses.replace(TWINS, radius=None), "give radius="),
        (result(RUNS), jaxga.problems.get("sphere", 3), "3 variables, not 1"),
    ],
)
def test_refusals(runs, problem, message):
    with pytest.raises(ValueError, match=message):
        peak_ratio(runs, problem)
