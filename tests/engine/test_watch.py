import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxga
from jaxga.algorithms import BUILT_IN
from jaxga.study.run import job_of
from tests.studies import BOWL, SMALL_GGA, on_host

DE = jaxga.DE(population_size=8)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["", "accelerator", "host"])
def test_a_watched_value_is_that_of_the_generation_that_passes_each_mark(where, monkeypatch):
    monkeypatch.setenv("JAXGA_LAYOUT", where * (where != "host"))
    problem = on_host() if where == "host" else BOWL
    study = {"seeds": 2, "max_evals": 800, "target": 1e-6}
    runs = jaxga.run(DE, problem, watch=lambda state: {"least": state.fitness.min()}, **study)
    ends = runs.isel(evaluation=(runs.evaluation % 8 == 0).values)
    np.testing.assert_array_equal(ends.least, ends.history)  # DE never loses its best member
    assert (runs.least <= runs.history).all()
    assert (runs.least < runs.history).any()


@pytest.mark.slow
def test_the_step_of_cma_es_shrinks_on_a_bowl_and_is_drawn():
    runs = jaxga.run(jaxga.CMAES(restarts="none"), BOWL, seeds=8, max_evals=400, watch=True)
    assert (runs.step[:, 0] == 0.2).all()
    assert (runs.step[:, -1] < 0.01).all()
    line = jaxga.plot.watched(runs, "step", ax=Figure().subplots()).lines[0]
    np.testing.assert_allclose(line.get_ydata(), runs.step.median("seed"))
    with pytest.raises(ValueError, match="step"):
        jaxga.plot.watched(runs, "stride")


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_algorithm_shows_its_quantities(name):
    outputs = job_of(BUILT_IN[name](), BOWL, max_evals=999, watch=True).results.columns
    own = {"l-shade": ["F", "CR"], "saw-tooth": ["visited"], "niche-search": ["visited", "step"]}
    assert {f"series/{each}" for each in ["spread", *own.get(name, [])]} <= outputs.keys()


@pytest.mark.slow
def test_what_cannot_be_watched_is_refused(tmp_path):
    for watch, words in {
        lambda state: state.fitness.min(): "dict of scalars",
        lambda state: {"all": state.fitness}: "dict of scalars",
        lambda state: {"evals": 1.0}: "further variable 'evals'",
        lambda state: {"noise": np.random.rand()}: "watch changes from one call",
    }.items():
        with pytest.raises(ValueError, match=words):
            jaxga.run(SMALL_GGA, BOWL, max_evals=9, watch=watch)
    with pytest.raises(ValueError, match="history=0"):
        jaxga.run(SMALL_GGA, BOWL, max_evals=9, watch=True, history=0)
    jaxga.run(SMALL_GGA, BOWL, max_evals=9, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="watch was None"):
        jaxga.run(SMALL_GGA, BOWL, max_evals=9, checkpoint=tmp_path, watch=True)
