import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxga
from jaxga.analysis import tuning
from tests.results import made_up
from tests.studies import BOWL, SMALL_GGA

GA = jaxga.GGA(population_size=40)


def rastrigin(x, period):
    z = (x - np.pi) / period
    return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * jnp.pi * z))


@pytest.mark.slow
@pytest.mark.parametrize("period", [0.74, 1.54])
@pytest.mark.optimised
def test_it_finds_the_grid_of_another_period_at_a_fifth_of_the_cost(period):
    problem = jaxga.Problem(rastrigin, [(-10, 10)] * 6, args=(np.float64(period),))
    study, values = {"max_evals": 12_000, "target": 0.1}, range(5, 45)
    # Each label has random numbers of its own.
    races = [jaxga.tune(GA, {label: problem}, {"n_delta": (5, 44)}, **study) for label in "abcde"]
    grid = jaxga.run(
        GA, problem, sweep={"n_delta": values}, seeds=range(100, 116), history=0, **study
    )
    rates = grid.success.mean("seed")
    assert rates.median() == 0
    chosen = rates.sel(n_delta=[best.n_delta for best, _ in races])
    assert chosen.median() >= rates.max() - 2 * np.sqrt(0.25 / 16) > 0
    assert max(table.evals.sum() for _, table in races) <= grid.evals.sum() / 5
    tuned, default = np.mean([table.loc["test"].success_rate for _, table in races], axis=0)
    assert tuned > default + 0.3


@pytest.mark.slow
@pytest.mark.core
def test_a_small_race_is_won_by_the_only_setting_that_mutates():
    ranges = {"p_mut": {0.0, 0.3}, "p_cross": {0.0}}
    best, table = jaxga.tune(SMALL_GGA, BOWL, ranges, seeds=8, max_evals=600)
    assert (best.p_mut, best.p_cross) == (0.3, 0)
    assert table.loc["race"].p_mut.tolist() == [0.3, 0]


class Probe(jaxga.GGA):
    style: str = jaxga.parameters.choice("plain", "fancy", "odd")
    limit: int | None = jaxga.parameters.size(None)

    def validate(self):
        if self.style == "odd" and self.n_delta > 2:
            raise ValueError("odd needs few cells")


@pytest.fixture
def calls(monkeypatch):
    """Stands in for the runs. The value is n_delta, which is maximised on the problem "up", and
    only the style "fancy" is feasible."""
    seen = []

    def compare(algorithms, problems, *, sweep, seeds, **options):
        seen.append((len(sweep), list(seeds), options.get("checkpoint")))
        values = (
            np.ones((len(problems), 1, 2, len(seeds))) * np.float64(sweep.n_delta)[:, None, None]
        )
        coords = {"problem": problems, "config": range(len(sweep)), "instance": [1, 2]}
        runs = made_up(values, coords=coords).assign_coords(seed=list(seeds))
        runs["random_stream"] = runs.instance
        if "style" in sweep:
            runs["violation"] = xr.DataArray(
                1.0 * (sweep["style"] != "fancy").values, dims="config"
            )
        return runs.assign_coords(maximize=runs.problem == "up")

    monkeypatch.setattr(tuning, "compare", compare)
    return seen


def test_a_third_goes_on_as_the_seeds_double_and_the_test_has_fresh_ones(calls):
    best, table = jaxga.tune(
        GA, ["up"], {"n_delta": (1, 19)}, seeds=12, test_seeds=3, checkpoint="c"
    )
    assert [(count, seeds[0], seeds[-1]) for count, seeds, _ in calls] == [
        (19, 0, 0), (7, 1, 1), (3, 2, 3), (2, 4, 7), (2, 8, 11), (2, 12, 14),
    ]  # fmt: skip
    assert len({folder for *_, folder in calls}) == len(calls)
    assert best == jaxga.GGA(population_size=40, n_delta=19)
    assert table.loc["race"].n_delta.tolist() == list(range(19, 0, -1))
    assert table.loc["test"].n_delta.to_dict() == {("tuned", "up"): 19, ("default", "up"): 20}
    assert table.evals.sum() == 2 * 1000 * sum(count * len(seeds) for count, seeds, _ in calls)


def test_categories_constraints_and_settings_that_do_not_fit(calls, capsys):
    ranges = {"style": ["odd", "plain", "fancy"], "limit": [None, 4], "n_delta": range(2, 6)}
    best, table = jaxga.tune(Probe(), iter(["a", "b"]), ranges)
    assert (best.style, best.n_delta) == ("fancy", 2)
    assert calls[0][0] == 18
    assert table.loc["test"].feasible_rate.tolist() == [1, 1, 0, 0]
    assert "6 programs" in capsys.readouterr().err


def test_wide_ranges_are_sampled(calls):
    ranges = {"n_delta": stats.loguniform(1, 1000), "p_mut": (0.2, 0.4)}
    race = jaxga.tune(GA, ["a"], ranges, samples=50).table.loc["race"]
    assert len(race) == 50
    assert race.p_mut.between(0.2, 0.4).all()
    assert 20 < race.n_delta.median() < 50


def test_many_programs_are_announced_before_any_run(calls):
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="41 programs"):
        jaxga.tune(GA, ["a"], {"population_size": (10, 50)})
    assert not calls


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({"style": "odd"}, {}, "a list of categories"),
        ({"style": ["odd", "even"]}, {}, "unknown style 'even'"),
        ({"style": ["odd"]}, {}, "odd needs few cells"),
        ({"n_delta": range(5)}, {}, "n_delta=0"),
        ({"n_delta": (1, 5)}, {"sweep": {}}, "give the parameters in ranges"),
        ({"n_delta": (1, 5)}, {}, "max_evals"),
    ],
)
def test_refusals(ranges, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxga.tune(Probe(), "sphere", ranges, **options)
