import numpy as np
import pytest

import jaxga
from jaxga import problems

pytestmark = pytest.mark.optimised


def run(**options):
    return jaxga.run(jaxga.Ladder(), problems.get("griewank"), keep_population=True, **options)


@pytest.mark.slow
def test_is_seldom_trapped():
    assert run(seeds=30, max_evals=100_000, target=1e-3).success.mean() >= 0.8


@pytest.mark.slow
def test_members_climb_when_their_rung_stalls():
    def rungs(generations):
        always_stalled = {"min_gain": [1e9], "refinement": [1]}
        result = run(sweep=always_stalled, max_generations=generations).squeeze()
        sorted_values = [np.sort(rung) for rung in np.split(result.fitness.values, [100, 150])]
        return *sorted_values, result

    bottom, middle, top, _ = rungs(49)
    assert np.isnan([*middle, *top]).all()

    emptied, middle, top, result = rungs(50)
    assert np.isnan([*emptied, *top]).all()
    assert (middle <= bottom[:50]).all()
    assert middle[0] == result.best_f

    bottom, _, _, result = rungs(51)
    assert bottom[0] > middle[-1]
    assert (result.restarts, result.evals) == (1, 100 + 50 * 100 + 150)

    _, emptied, top, result = rungs(100)
    assert np.isnan(emptied).all()
    assert top[0] == result.best_f


@pytest.mark.parametrize("sizes", [(100, 50), (25, 50, 100), (100, 50, 1), 100])
def test_refuses_what_is_no_ladder(sizes):
    with pytest.raises(ValueError, match="population_sizes"):
        jaxga.Ladder(population_sizes=sizes)
