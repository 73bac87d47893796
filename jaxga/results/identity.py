"""What makes two calls the same study, so that one may resume the other's checkpoint."""

import dataclasses
import reprlib
import sys
from typing import Any

import jax
import numpy as np

from jaxga.engine.plan.plan import Plan
from jaxga.objective.fingerprint import digest

_PROBES = 16


def identity(plan: Plan) -> dict[str, Any]:
    """A study but for its seeds, in JSON's types."""
    study, problem = plan.study, plan.study.problem
    settings = [getattr(study.algorithm, f.name) for f in dataclasses.fields(study.algorithm)]
    settings += [value for values in study.sweep.values.values() for value in values]
    functions = [value for value in settings if callable(value)]
    functions += [study.recorder.fn.fn] if study.recorder else []  # type: ignore[attr-defined]
    description = study.description()
    return {
        "study": description
        | {
            "sweep": [list(column) for column in description["sweep"].items()],
            "sweep dimensions": list(study.sweep.sizes),
            "targets": list(study.targets),
            "history": study.history,
            "keep_population": study.keep_population,
            "args": digest(problem.args),
        },
        "objective": {
            "name": problem.label,
            # Such code may change with a release, so only its name and its values count.
            "built_in": str(getattr(problem.fn, "__module__", "")).startswith("jaxga.problems."),
            "python": sys.implementation.cache_tag,
            "code": digest(problem.fn),
            "other_code": digest(functions),
            "algorithm_code": digest(type(study.algorithm)),
            "values": None if plan.objective is None else _probe(plan),
        },
    }


def differences(stored: dict[str, Any], given: dict[str, Any], trust_objective: bool) -> list[str]:
    """In words, how the `given` study departs from the `stored` one."""
    old, new = (_flattened(side["study"]) for side in (stored, given))
    # What only one side has is a parameter that a later release added, or shows in "sweep".
    found = [_difference(name, old[name], new[name]) for name in old if name in new]
    if not trust_objective:
        found.append(_objective_difference(stored["objective"], given["objective"]))
    return [difference for difference in found if difference]


def _flattened(study: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in study.items() if name != "parameters"} | study[
        "parameters"
    ]


def _difference(name: str, old: Any, new: Any) -> str | None:
    if old == new:
        return None
    if name == "args":
        return "args hold other data"
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new) > 4:
        index = next(index for index in range(len(old)) if old[index] != new[index])
        name, old, new = f"{name}[{index}]", old[index], new[index]
    return f"{name} was {reprlib.repr(old)} and is now {reprlib.repr(new)}"


def _objective_difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    probed = old["values"] is not None and new["values"] is not None
    if probed and not np.allclose(old["values"], new["values"], 1e-5, 0, equal_nan=True):
        return f"the objective {new['name']} gives other values than {old['name']} did"
    if old["built_in"] and new["built_in"] and old["name"] != new["name"]:
        return f"the objective was {old['name']} and is now {new['name']}"
    remedy = "(pass trust_objective=True if it computes what it did)"
    if old["python"] != new["python"]:  # bytecode cannot be compared
        return None if probed else f"the objective ran on {old['python']} {remedy}"
    if old["code"] != new["code"] and not (old["built_in"] and new["built_in"]):
        return f"the objective's code, or data that it reads, has changed {remedy}"
    if old["other_code"] != new["other_code"]:
        return f"the function given as record or as a parameter has changed {remedy}"
    if old.get("algorithm_code") not in (None, new["algorithm_code"]):  # not every folder has it
        return f"the algorithm's code has changed {remedy}"
    return None


def _probe(plan: Plan) -> list[float]:
    """A JAX objective's values at fixed points, which any version of Python or JAX can compare."""
    assert plan.objective is not None
    space = plan.context.space
    position = np.random.RandomState(0).random_sample((_PROBES, space.dim))  # a frozen stream
    spread = space.init_low + position * (space.init_high - space.init_low)
    points = np.clip(spread.astype(space.dtype), space.low, space.high)
    generation = np.zeros((), jax.dtypes.canonicalize_dtype(int))
    return np.asarray(plan.objective(points, generation, plan.context.args)).tolist()  # type: ignore[arg-type]
