import numpy as np
import pytest

import jaxga
from jaxga import problems

pytestmark = pytest.mark.xdist_group("saw-tooth-references")

SPHERE = problems.get("gdo-sphere")


def everyone(population, fitness):
    return {"x": population, "f": fitness}


@pytest.fixture(scope="module")
def runs():
    return jaxga.run(jaxga.SawTooth(), SPHERE, seeds=20, max_generations=60, record=everyone)


@pytest.mark.slow
def test_the_size_follows_the_saw_tooth(runs):
    sizes = 95 - 10 * (np.arange(61) % 10)
    assert (runs.f.count("f_0") == sizes).all()
    assert (runs.evals == sizes.sum() - 60).all()  # the best member is not evaluated again


def test_keeps_its_best_member_and_converges(runs):
    best = runs.f.min("f_0")
    assert (best.diff("generation") <= 0).all()
    assert (best.isel(generation=-1) == runs.best_f).all()
    assert runs.best_f.median() < 1e-4


def test_newcomers_go_to_the_least_visited_cells(runs):
    cells = np.minimum((runs.x.values + 5.12) // 1.024, 9) @ [10, 1]
    seen, expected = [], []
    for history in cells:
        earlier = history[:60][~np.isnan(history[:60])].astype(int)
        visits = np.bincount(earlier, minlength=100)
        seen.extend(visits[history[60, 5:].astype(int)] - visits.min())
        expected.append(np.average(visits - visits.min(), weights=np.exp(visits.min() - visits)))
    assert np.mean(seen) == pytest.approx(np.mean(expected), abs=4 * np.std(seen) / 1800**0.5)


def test_refuses_an_amplitude_that_empties_it():
    with pytest.raises(ValueError, match="amplitude=49"):
        jaxga.SawTooth(amplitude=49)
