"""The moving peaks benchmark, the methods that follow it, and the niching baselines."""

import random

import jax.numpy as jnp
import numpy as np
import pytest
from deap.benchmarks import movingpeaks
from matplotlib.figure import Figure
from scipy import stats
from scipy.spatial.distance import cdist

import jaxga
from jaxga import operators, problems

TRACKER = jaxga.PeakTracker(max_peaks=7)
SMALL = {"dim": 2, "peaks": 4, "period": 1000}


def deaps(dim, seed=0, **settings):
    scenario = movingpeaks.SCENARIO_2 | {"lambda_": 0.0} | settings
    return movingpeaks.MovingPeaks(dim, random.Random(seed), **scenario)


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_the_landscapes_have_the_statistics_of_deaps(correlation):
    """Each of 600 cones is an independent sample, after 40 changes."""
    theirs, table = deaps(5, npeaks=600, lambda_=correlation), []
    for _ in range(41):
        table.append(
            np.vstack(
                [np.transpose(theirs.peaks_position), theirs.peaks_height, theirs.peaks_width]
            )
        )
        theirs.changePeaks()

    def samples(table):
        way = np.linalg.norm(table[40][:5] - table[0][:5], axis=0)
        return way, table[40][0], *table[40][5:], *(table[40] - table[39])[[0, 5, 6]]

    ours = problems.moving_peaks(peaks=600, correlation=correlation).args[0]
    for a, b in zip(samples(ours), samples(table), strict=True):
        assert stats.ks_2samp(a, b).pvalue > 1e-3


@pytest.mark.slow
def test_deap_counts_the_same_offline_error_for_the_same_run():
    problem, theirs = problems.moving_peaks(**SMALL), deaps(2, npeaks=4, period=0)

    def counted(x, t, table):
        if t % 1000 == 1:
            cones = table[t // 1000]
            theirs.peaks_position, theirs._optimum = cones[:2].T.tolist(), None
            theirs.peaks_height, theirs.peaks_width = cones[2:].tolist()
        return theirs(x.tolist())[0]

    own = {name: getattr(problem, name) for name in ("args", "dynamic", "period", "optimum")}
    host = jaxga.Problem(counted, problem.bounds, maximize=True, host=True, **own)
    runs = jaxga.run(jaxga.MQSO(swarms=3), host, max_evals=5000)
    assert runs.offline_error.item() == pytest.approx(theirs.offlineError(), rel=1e-12)
    assert runs.best_f.item() == pytest.approx(
        problem.fn(runs.best_x.values[0], 5000, *problem.args)
    )

    def darts(f, bounds, max_evals, seed):
        for x in np.random.default_rng(0).uniform(0, 100, (max_evals, 2)):
            f(x)

    theirs.nevals = theirs._offline_error = 0
    for target in (host, problem):
        runs = jaxga.run(jaxga.External(darts), target, max_evals=1500)
        assert runs.offline_error.item() == pytest.approx(theirs.offlineError(), rel=1e-9)


def test_a_long_run_meets_the_landscapes_again_in_reverse():
    problem = problems.get("moving-peaks-peaks3-shift2.5-i4")
    assert problem.label == "moving-peaks-peaks3-shift2.5-i4"
    best = [problem.optimum(5000 * period + 1, *problem.args) for period in (98, 99, 100, 198)]
    assert best[0] == best[2] != best[1]
    assert best[3] == 50


@pytest.mark.slow
@pytest.mark.optimised
def test_the_tracker_beats_mqso_and_every_analysis_takes_the_error(tmp_path):
    problem = problems.moving_peaks(**SMALL, instance=range(1, 25))
    rivals = [TRACKER, jaxga.MQSO(swarms=4)]
    runs = jaxga.compare(rivals, [problem], max_evals=20_000, keep_population=True)
    ours, theirs = jaxga.summary(runs).offline_error_mean
    assert ours < 0.75 * theirs
    assert 18.5 < runs.changes[0].mean() <= 19
    for metric in ("rank", "offline_error"):
        assert jaxga.analysis.pairwise(runs, metric=metric).winner.item() == "PeakTracker"
    line = jaxga.plot.watched(runs, "error", ax=Figure().subplots()).lines[0]
    assert line.get_ydata()[-1] == pytest.approx(runs.offline_error[0].median())
    ax = jaxga.plot.landscape(problem, runs.isel(algorithm=0), ax=Figure().subplots())
    assert ax.images[0].get_array().max() == pytest.approx(
        problem.optimum(20_000, problem.args[0].values[0]), abs=3
    )
    jaxga.write_report(runs, tmp_path / "report.html")
    assert "mean offline error" in (tmp_path / "report.html").read_text()


def wells(x, centre):
    """Two smooth ones, in a box of unlike units."""
    u = (x - centre) / jnp.array([1e3, 1e-3])
    return -jnp.exp(-jnp.sum((u - 0.2) ** 2) / 0.02) - 0.6 * jnp.exp(
        -jnp.sum((u + 0.2) ** 2) / 0.02
    )


BOX = [(-500, 500), (-5e-4, 5e-4)]


def test_the_tracker_stays_calm_where_nothing_changes():
    problem = jaxga.Problem(wells, BOX, args=(0.0,))
    runs = jaxga.run(TRACKER, problem, seeds=16, max_evals=3000, keep_population=True)
    assert (runs.changes == 0).all()
    assert ((runs.fitness < -0.59).sum("member") == 2).all()
    np.testing.assert_allclose(runs.best_f, -1, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.02])
def test_the_tracker_follows_a_drift_and_sees_through_noise(noise):
    def centre(t):
        return 0.15 * jnp.array([1e3 * jnp.sin(t / 3000), 1e-3 * jnp.cos(t / 3000)])

    def drifting(x, t, key=None):
        return wells(x, centre(t)) + (noise * jaxga.draws.normal(key) if noise else 0)

    problem = jaxga.Problem(drifting, BOX, dynamic="evaluations", noisy=bool(noise))
    runs = jaxga.run(TRACKER, problem, seeds=16, max_evals=20_000, keep_population=True)
    best = runs.population.isel(member=runs.fitness.argmin("member")).values
    assert np.median([wells(x, centre(20_000)) for x in best]) < -0.99 + 3 * noise


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm", [jaxga.CrowdingDE(population_size=40), jaxga.Clearing(population_size=40)]
)
def test_the_niching_baselines_hold_all_four_minima(algorithm):
    problem = jaxga.Problem(lambda x: jnp.sum((x**2 - 1) ** 2), [(-2, 2)] * 2)
    runs = jaxga.run(algorithm, problem, seeds=16, max_evals=20_000, keep_population=True)
    quadrant = ((runs.population > 0) * [1, 2]).sum("variable").where(runs.fitness < 1e-3)
    assert np.mean([(quadrant == number).any("member") for number in range(4)]) > 0.95


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("capacity", [1, 2, 4])
def test_clearing_is_the_papers_loop(capacity):
    rng = np.random.default_rng(0)
    for radius in np.linspace(0.05, 0.8, 20):
        x, f = rng.random((40, 2)), rng.random(40)
        order, is_kept = np.argsort(f), np.ones(40, bool)
        for place, i in enumerate(order):
            winners = 1
            for j in order[place + 1 :]:
                if is_kept[i] and is_kept[j] and np.linalg.norm(x[i] - x[j]) < radius:
                    is_kept[j], winners = winners < capacity, winners + 1
        np.testing.assert_array_equal(operators.clearing(x, f, radius, capacity), is_kept)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_niching_operators():
    x, f = np.array([[0.0], [0.1], [0.25], [0.32], [2.0]]), np.array([1.0, 2, 3, 4, 5])
    assert operators.clearing(x, f, 0.2).tolist() == [1, 0, 1, 0, 1]  # the cleared clear nobody
    assert operators.clearing(x, f, 0.3, 2).tolist() == [1, 1, 0, 1, 1]
    counts = np.maximum(1 - cdist(x, x) / 0.2, 0).sum(axis=1)
    np.testing.assert_allclose(operators.fitness_sharing(x, f, 0.2), 5 - (5 - f) / counts)
    children = np.array([[1.8], [1.9], [0.01]]), np.array([4.5, 4.0, 1.5])
    population, fitness = operators.crowding(x, f, *children)
    assert (population[4, 0], fitness.tolist()) == (1.9, [1, 2, 3, 4, 4])
    for dim in (3, 30):
        a, b = np.random.default_rng(0).normal(size=(2, 7, dim))
        np.testing.assert_allclose(operators.distances(a, b[:4]), cdist(a, b[:4]))
