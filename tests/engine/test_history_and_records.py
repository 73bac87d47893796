import numpy as np
import pytest

import jaxga
from jaxga.engine.plan import context
from tests.studies import BOWL, CENTRE, SMALL_GGA, bowl, on_host


@pytest.mark.slow
def test_history_notes_exactly_the_counts_given():
    values = []
    problem = on_host(lambda x, centre: values.append(bowl(x, centre)) or values[-1])
    runs = jaxga.run(SMALL_GGA, problem, max_evals=100, history=[33, 1, 10, 14])
    assert runs.evaluation.values.tolist() == [1, 10, 14, 33]
    assert runs.history.values[0].tolist() == [min(values[:n]) for n in (1, 10, 14, 33)]


@pytest.mark.parametrize(
    ("history", "message"),
    [([0], "history=0"), ([5, 5], "duplicate"), ([101], "raise max_evals"), ([], "empty")],
)
def test_bad_counts(history, message):
    with pytest.raises(ValueError, match=message):
        jaxga.run(SMALL_GGA, BOWL, max_evals=100, history=history)


@pytest.mark.slow
def test_true_records_every_population_of_a_budget(tmp_path):
    runs = jaxga.run(SMALL_GGA, BOWL, seeds=3, max_evals=100, record=True, keep_population=True)
    assert runs.recorded_population.dims == ("seed", "generation", "member", "variable")
    assert runs.generation.values.tolist() == list(range(9))
    np.testing.assert_allclose(runs.recorded_fitness, bowl(runs.recorded_population.values, CENTRE))
    np.testing.assert_array_equal(runs.recorded_population[:, -1], runs.population)
    jaxga.save(runs, tmp_path / "runs.nc")
    assert jaxga.load(tmp_path / "runs.nc").identical(runs)


class Sparing(jaxga.RandomSearch):
    def ask(self, key, state, space):
        return super().ask(key, state, space)._replace(mask=np.arange(8) < 2)


@pytest.mark.slow
def test_small_batches_get_room_or_else_a_warning(monkeypatch):
    def run():
        return jaxga.run(Sparing(population_size=8), BOWL, max_evals=408, record=lambda x, f: f[0])

    assert run().record.notnull().sum() == 201
    monkeypatch.setattr(context, "_SPARSEST_BATCHES", 1)
    with pytest.warns(UserWarning, match="generations after 98: give max_generations"):
        run()
