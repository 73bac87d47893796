"""Labels that a result could not hold are refused before the objective is called."""

from fractions import Fraction

import numpy as np
import pytest
import xarray as xr

import jaxga
from jaxga.engine.plan.sweep import labels

DE = jaxga.DE(population_size=8)
BAD = [
    ["a\0", "b"],
    ["\udc80", "b"],
    [2**64, 1],
    [10**400, 0.5],
    [2**53 + 1, 0.5],
    [2**63 + 1, -1],
    [float("nan"), 1.0],
    [Fraction(1, 3), 1],
    [object(), "b"],
    [("a", object()), "b"],
    [1, "1"],
    [None, "None"],
    [(1, 2), "(1, 2)"],
]
GOOD = [
    [2**64 - 1, 2**63],
    [2**53, 0.5],
    [np.inf, 1],
    [True, False],
    [np.float16(0.1), np.float16(2)],
    [("north", 2020), None, 3],
    ["", " ", "é/😀", "found at 0x1f"],
]
CALLS = {
    "run": lambda problem: jaxga.run(DE, problem, max_evals=16),
    "compare": lambda problem: jaxga.compare(DE, {"p": problem}, max_evals=16),
    "tune": lambda problem: jaxga.tune(DE, problem, {"population_size": {8, 9}}, max_evals=16),
    "minimize": lambda problem: jaxga.minimize(problem, algorithm=DE, max_evals=16),
}


def never(x, *args):
    pytest.fail("the objective was called")


@pytest.mark.parametrize("values", BAD)
def test_bad_labels_are_refused(values):
    with pytest.raises(ValueError, match="in Each, the label"):
        labels(values, "Each")


@pytest.mark.parametrize("values", GOOD)
def test_good_labels_come_back_from_a_file(values, tmp_path):
    stored = labels(values)
    jaxga.save(xr.Dataset(coords={"instance": stored}), tmp_path / "runs.nc")
    assert jaxga.load(tmp_path / "runs.nc").instance.values.tolist() == stored.tolist()


@pytest.mark.parametrize("call", CALLS)
def test_every_call_checks_instances_and_variables_first(call):
    data = jaxga.Each({1: 0.0, "1": 1.0})
    with pytest.raises(ValueError, match="would both be saved as '1'"):
        CALLS[call](jaxga.Problem(never, [(0, 1)], args=(data,), host=True))
    with pytest.raises(ValueError, match="could not be saved"):
        CALLS[call](jaxga.Problem(never, {"a\0": (0, 1)}))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["", ".", "a\0", "a/b", "targets", "dim", "algorithm", "b_0"])
def test_names_of_records_are_checked(name):
    with pytest.raises(ValueError, match=r"rename|could not be saved"):
        jaxga.compare(
            DE,
            jaxga.Problem(never, [(0, 1)], host=True),
            max_generations=1,
            targets=[0],
            record=lambda x, f: {name: f.min(), "b": f},
        )


@pytest.mark.parametrize("given", [[1, "1"], [object()], ["\0"]])
def test_labels_of_a_comparison_are_checked(given):
    problem = jaxga.Problem(never, [(0, 1)], host=True)
    for sides in (dict.fromkeys(given, DE), problem), (DE, dict.fromkeys(given, problem)):
        with pytest.raises(ValueError, match="label"):
            jaxga.compare(*sides, max_evals=16)
