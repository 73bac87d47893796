"""The baselines need as many evaluations as other people's implementations do.

The figures are the peers' medians over 21 seeds, from `python experiments/baselines.py` with
pycma 4.6, SciPy 1.18 and minionpy 1.9. Their standard errors are at most 5%, and mostly 1 to 2%.
"""

import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = [pytest.mark.optimised, pytest.mark.slow]

FOLDER = Path(__file__).parents[2] / "experiments"
MEDIANS = {
    "CMA-ES": (1460, 3995, 4125, 5365),
    "CMA-ES, bounded": (696, 1481, 1506, 1791),
    "CMA-ES, diagonal": (1164, 2291),
    "DE": (22_393, 28_661, 74_751, 53_939),
    "PSO": (6820, 10_434),
    "L-SHADE": (25_225, 34_505, 41_920, 45_077, 60_938),
}


@pytest.fixture(scope="module")
def script():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(FOLDER)
        return runpy.run_path(str(FOLDER / "baselines.py"))


@pytest.mark.parametrize("name", MEDIANS)
def test_evaluations_are_within_15_percent_of_the_peer(script, name):
    match = script["MATCHES"][name]
    for function, expected in zip(match.functions, MEDIANS[name], strict=True):
        hits = match.our_hits(function, 21)
        # One run in ten ends in Rosenbrock's local minimum, for the peers as well.
        assert np.isfinite(hits).sum() >= (14 if function == "Rosenbrock" else 21), function
        assert np.nanmedian(hits) == pytest.approx(expected, rel=0.15), function


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("IPOP", 13_337, 22_002), ("BIPOP", 17_993, 39_269)],
)
def test_restarts_solve_rastrigin_as_pycma_does(script, name, low, high):
    """These times are spread so widely that pycma's median is known only as a 95% interval."""
    hits = script["RESTARTS"][name].our_hits("Rastrigin", 31)
    assert 0.85 * low < np.median(hits) < 1.15 * high
