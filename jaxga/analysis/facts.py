"""What a result's attributes say of the studies that made it."""

import functools
import json
import re
from typing import Any

import numpy as np
import xarray as xr

Study = dict[str, Any]
Studies = dict[str, dict[str, Study]]


def studies(runs: xr.Dataset) -> Studies:
    """The attributes of each study that is left in `runs`, by algorithm and problem."""
    if "studies" not in runs.attrs:
        names = runs.attrs.get("algorithm", "unknown"), runs.attrs.get("problem", "unknown")
        return {names[0]: {names[1]: dict(runs.attrs)}}
    stored = _parsed(runs.attrs["studies"])
    return {
        algorithm: {
            problem: _study(stored.get(algorithm, {}), problem) for problem in listed(runs.problem)
        }
        for algorithm in listed(runs.algorithm)
    }


def of_problems(runs: xr.Dataset) -> list[Study]:
    """For each problem, the attributes of a study on it, in which `problem` is its own name."""
    if "problem" not in runs.coords:
        return [{"problem": "unknown", **runs.attrs}]
    rows = _parsed(runs.attrs.get("studies", "{}")).values()
    stored = {label: study for row in rows for label, study in row.items()}
    shared = {} if runs.problem.size > 1 else runs.attrs
    return [
        {**runs.attrs, "problem": shared.get("problem", str(label)), **_study(stored, label)}
        for label in listed(runs.problem)
    ]


def listed(values: Any) -> list[Any]:
    return np.atleast_1d(values).tolist()


@functools.lru_cache(maxsize=4)
def _parsed(text: str) -> Studies:
    return json.loads(text)


def _study(by_problem: dict[str, Study], label: str) -> Study:
    """A function whose instances or dimensions were pooled goes by the first of them."""
    akin = (
        study
        for pooled in (r"-i\d+", r"-i\d+|@\d+$")
        for key, study in by_problem.items()
        if re.sub(pooled, "", key) == re.sub(pooled, "", str(label))
    )
    return by_problem.get(label) or next(akin, {})
