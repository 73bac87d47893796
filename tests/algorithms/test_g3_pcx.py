import pytest

import jaxga
from jaxga import problems
from tests.algorithms.references import assert_agrees

pytestmark = pytest.mark.optimised


def evaluations(name, **parameters):
    algorithm = jaxga.G3PCX(**parameters)
    runs = jaxga.run(algorithm, problems.get(name), seeds=64, max_evals=100_000, target=1e-20)
    assert runs.success.all()
    return runs.evals_to_target


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "median"), [("ellipsoid", 100, 6745), ("spc-schwefel", 150, 15085)]
)
def test_needs_the_reference_evaluations(name, size, median):
    assert evaluations(name, population_size=size).median() == pytest.approx(median, rel=0.05)


def test_agrees_away_from_the_papers_settings():
    children = evaluations("ellipsoid", sigma_zeta=0.2, sigma_eta=0.2) - 100
    assert_agrees(children, 11158, 585, runs=200)
