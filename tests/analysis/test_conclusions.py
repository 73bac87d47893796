"""On real studies of every kind, each function names the algorithm that is plainly better."""

import functools
import json
import re

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import jaxga
from jaxga import analysis, draws, parameters, plot


class Walker(jaxga.Algorithm):
    """Samples around the best of the last generation, so it suits every kind of problem."""

    population_size: int = parameters.size(8)
    step: float = parameters.real(0.15, above=0)
    idle: float = parameters.real(0.0)
    follows_change = True

    def ask(self, key, state, space):
        best = state.population[state.fitness.argmin()]
        noise = draws.normal(key, state.population.shape)
        return jaxga.Candidates.all(best + self.step * noise)

    def tell(self, key, state, candidates, fitness, space):
        return state.replaced_by(candidates, fitness)


RIVALS = {"poor": Walker(step=5), "fair": Walker(step=1.2), "good": Walker()}
BOX = [(-4, 4)] * 2


def bowl(x, centre, sign, offset):
    return sign * jnp.sum((x - centre) ** 2) + offset


def noisy(x, centre, sign, offset, key):
    return bowl(x, centre, sign, offset) + sign * 0.01 * draws.normal(key)


def moving(x, t, centre, sign, offset):
    return bowl(x - 0.2 * jnp.sin((t - 1) // 200), centre, sign, offset)


def problem_of(kind, centre, sign, offset):
    args, given = (centre, np.float64(sign), np.float64(offset)), {"optimum": offset}
    if kind == "constrained":
        given["constraints"] = lambda x, *_: jnp.sum(x**2) - 9
    if kind == "moving":
        given = {"dynamic": "evaluations", "period": 200, "optimum": lambda *_: offset}
    fn = {"noisy": noisy, "moving": moving}.get(kind, bowl)
    return jaxga.Problem(fn, BOX, args=args, maximize=sign < 0, noisy=kind == "noisy", **given)


@functools.cache
def study_of(kind, sign, offset):
    centres = np.random.default_rng(KINDS.index(kind)).uniform(-1.5, 1.5, (6, 2))
    problems = {f"p{k}": problem_of(kind, c, sign, offset) for k, c in enumerate(centres)}
    options = {"max_evals": 1200, "dtype": "float32" if kind == "float32" else "float64"}
    if kind in ("target", "float32", "noisy", "cut short"):
        options["target"] = offset + sign * (0.02 if kind == "noisy" else 1e-3)
    runs = jaxga.compare(RIVALS, problems, seeds=16, **options)
    if kind == "cut short":  # the poor one lacks its hardest runs
        is_cut = (runs.algorithm == "poor") & (runs.seed >= 12) & ~runs.success
        runs["status"] = runs.status.where(~is_cut, "unfinished")
    return runs, problems, options


KINDS = ["plain", "target", "constrained", "noisy", "moving", "float32", "cut short"]
LEFT_OUT = pytest.mark.filterwarnings("ignore:some runs are unfinished")


def verdicts(runs):
    """All that the tests and ranks conclude."""
    tables = analysis.pairwise(runs)[["a12", "p"]], analysis.wins(runs), analysis.ranks(runs)
    marks = re.findall(r"textbf|\$[-+]\$|approx", analysis.to_latex(runs, baseline="good"))
    return [table.to_dict() for table in tables], analysis.nemenyi(runs).p.tolist(), marks


@pytest.mark.slow
@LEFT_OUT
@pytest.mark.parametrize("kind", KINDS)
def test_every_function_names_the_better_algorithm(kind, tmp_path):
    runs, problems, options = study_of(kind, -1, 100.0)
    assert analysis.wins(runs, baseline="good").loc["good", "poor"].tolist() == [6, 0, 0]
    assert analysis.ranks(runs).index[[0, -1]].tolist() == ["good", "poor"]
    assert analysis.nemenyi(runs).winner["poor", "good"] == "good"
    assert analysis.to_latex(runs, baseline="good").count("0/0/6") >= 1
    column = "offline_error_mean" if kind == "moving" else "error_mean"
    table = jaxga.summary(runs)[column]
    assert (table["good"] < table["poor"]).all()
    assert analysis.variance_shares(runs.isel(seed=slice(12))).share["algorithm"] > 0.3
    ax = plot.intervals(runs.sel(problem="p0"), ax=Figure().subplots())
    assert ax.get_yticklabels()[0].get_text() == "good"
    analysis.to_iohprofiler(runs.sel(problem=["p0"]), tmp_path / "ioh")
    indices = [json.loads(path.read_text()) for path in tmp_path.glob("ioh/*/*.json")]
    bests = {
        index["algorithm"]["name"]: [run["best"]["y"] for run in index["scenarios"][0]["runs"]]
        for index in indices
    }
    assert np.mean(bests["good"]) > np.mean(bests["poor"])
    jaxga.write_report(runs.isel(problem=[0, 1]), tmp_path / "page.html")
    assert "<strong>good</strong> has the best" in (tmp_path / "page.html").read_text()
    ranges = {"step": [0.15, 1.2, 5]}
    options = options | {"history": 64}  # as in the study, whose program then serves
    assert jaxga.tune(Walker(), problems["p0"], ranges, seeds=8, **options)[0].step == 0.15
    ranges = {"step": (0.1, 5), "idle": (0, 1)}
    total = analysis.sobol(Walker(), problems["p0"], ranges, samples=32, **options)[0].total
    assert abs(total["idle"]) < 0.01 < 0.5 < total["step"]


@pytest.mark.slow
@LEFT_OUT
@pytest.mark.parametrize("kind", KINDS)
def test_an_offset_and_the_sign_change_no_conclusion(kind):
    plain, turned = (verdicts(study_of(kind, *own)[0]) for own in ((1, 0.0), (-1, 100.0)))
    if kind == "float32":  # which rounds the offset values, so the runs take other steps
        plain, turned = ((tables[1:], marks) for tables, _, marks in (plain, turned))
    assert plain == turned


def false_findings(studies):
    """For three equal algorithms on related functions, how often each test finds a difference."""
    equals = {str(size): jaxga.RandomSearch(population_size=size) for size in (10, 20, 25)}
    problems = {f"p{k}": problem_of("plain", np.full(2, 0.01 * k), 1, 0.0) for k in range(10)}
    runs = jaxga.compare(equals, problems, seeds=10 * studies, max_evals=200, history=0)
    found = []
    for first in range(0, 10 * studies, 10):
        study = runs.isel(seed=slice(first, first + 10))
        overall = analysis.nemenyi(study)
        duels = analysis.pairwise(study.isel(problem=first % 7)).winner
        found.append(
            [overall.attrs["friedman_p"] < 0.05, overall.winner.notna().any(), duels.notna().any()]
        )
    return np.mean(found, axis=0)


@pytest.mark.slow
def test_equal_algorithms_seldom_differ():
    # At a level of 5%, more than 9 of 60 has a chance of 0.1%.
    assert (false_findings(60) <= 0.15).all()


def test_problems_that_shared_their_numbers_get_no_p_value():
    runs = study_of("plain", -1, 100.0)[0].drop_vars("random_stream")
    with pytest.warns(UserWarning, match="problems shared their random numbers"):
        table = analysis.nemenyi(runs)
    assert np.isnan(table.attrs["friedman_p"])
    assert table[["p", "winner"]].isna().all(axis=None)


@pytest.mark.slow
def test_a_lucky_value_is_no_hit(tmp_path):
    problem = problem_of("noisy", np.zeros(2), 1, 0.0)
    runs = jaxga.run(Walker(), problem, seeds=16, max_evals=1200, targets=[0.5, -0.015])
    assert (runs.history.min("evaluation") < -0.015).mean() > 0.5
    assert runs.hit_evals.notnull().sum("seed").values.tolist() == [16, 0]
    stored = runs.assign(hit_evals=xr.full_like(runs.hit_evals, 100))
    assert analysis.fixed_target(stored).successes.tolist() == [16, 0]
    assert analysis.fixed_budget(stored).min(axis=None) > -0.015
    analysis.to_iohprofiler(stored, tmp_path / "ioh")
    (data,) = tmp_path.glob("ioh/*/*/*.dat")
    assert min(map(float, re.findall(r"^\d+ (\S+)", data.read_text(), re.M))) > -0.015


@pytest.mark.slow
def test_a_rival_that_quits_a_moving_problem_gains_nothing():
    runs, problems, _ = study_of("moving", -1, 100.0)
    centre = problems["p0"].args[0]
    quitter = jaxga.External(lambda f, *_: f(centre))
    run = jaxga.run(quitter, problems["p0"], max_evals=1200).sel(seed=0)
    assert (run.status, run.evals) == ("converged", 1200)
    assert run.offline_error == pytest.approx(np.mean(2 * (0.2 * np.sin(np.arange(6))) ** 2))

    stored, stays = runs.copy(deep=True), runs.algorithm != "poor"
    for name, early in {"evals": 150, "offline_error": 0.0, "status": "converged"}.items():
        stored[name] = runs[name].where(stays, early)
    assert analysis.ranks(stored).index[-1] == "poor"
    assert "poor" not in set(analysis.pairwise(stored, metric="offline_error").winner)
    assert jaxga.summary(stored).offline_error_mean["poor"].isna().all()
