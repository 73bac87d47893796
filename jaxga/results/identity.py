"""What makes two calls the same study, so that one may resume the other's checkpoint."""

import reprlib
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxga.compat import jaxprs
from jaxga.engine.plan.plan import Plan
from jaxga.objective.digests import digest_of_code, digest_of_data
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.objective import constraints_at, probe_rows
from jaxga.objective.points import Tags
from jaxga.problem.function import BY_EVALUATION
from jaxga.problem.problem import is_built_in
from jaxga.results import code_identity
from jaxga.results.table import Results

_PROBES = 16
_REMEDY = "(pass trust_objective=True if it computes what it did)"
_NEW_IN_FORMAT_2 = "kinds", "x0", "equality_tol", "noisy", "on_error", "instances", "constraints"
_NOISY_REPEATS, _NOISY_DEVIATIONS = 6, 30


def identity(plan: Plan, evaluator: Evaluator) -> dict[str, Any]:
    """A study but for its seeds, in JSON's types."""
    study, problem, traced = plan.study, plan.study.problem, plan.objective.traced
    constraints = plan.objective.function.constraints
    description = study.description()
    # Such code and data may change with a release, so only its name and its values count.
    built_in = is_built_in(problem)
    return {
        "study": description
        | {
            "sweep": [list(column) for column in description["sweep"].items()],
            "sweep dimensions": list(study.sweep.sizes),
            "instances": problem.instances and len(problem.instances),
            "random streams": study.streams and list(study.streams),
            "constraints": plan.objective.constraints or None,
            "targets": list(study.targets),
            "the instances' targets": None
            if study.instance_levels is None
            else list(map(str, study.instance_levels.tolist())),
            "history": study.history,
            "watch": "a function" if callable(study.watch) else study.watch or None,
            "keep_population": study.keep_population,
            "optima": _optima(plan),
            "data": None
            if built_in
            else digest_of_data((problem.args, [(c.low, c.high) for c in constraints])),
        },
        "objective": {
            "name": problem.label,
            "built_in": built_in,
            "values": None if traced is None else _probed(plan, evaluator),
            "limits": None if traced or problem.on_error == "nan" else _limits(plan),
            "jax": jax.__version__,
            "numbers": None if traced is None or built_in else _numbers(traced.jaxpr),
            "python": sys.implementation.cache_tag,
            "host_code": None
            if traced
            else digest_of_code([problem.fn, [c.fn for c in constraints]]),
            "objects": None if traced else [objects(plan)],
        },
        "code": code_identity.of(plan),
    }


def _optima(plan: Plan) -> str | None:
    """A digest of the optima of a problem with a period, rounded as in `_numbers`."""
    optima = plan.context.changes and plan.context.changes.optima
    return None if optima is None else digest_of_data(np.asarray(optima, np.float32))


def objects(plan: Plan) -> str:
    """The insides of the objects in `args`. Calls may change them, as by filling a cache."""
    return digest_of_data(plan.study.problem.args, deep=True)


def differences(stored: dict[str, Any], given: dict[str, Any], trust_objective: bool) -> list[str]:
    """In words, how the `given` study departs from the `stored` one."""
    old, new = (_flattened(side["study"]) for side in (stored, given))
    old = dict.fromkeys([*_NEW_IN_FORMAT_2, "watch", "the instances' targets", "residuals"]) | old
    if given["call"]:  # the study's own budget is only the share that is left for the engine
        old, new = old | (stored.get("call") or {}), new | given["call"]
        if not stored.get("call") and old.pop("max_evals") != given["study"]["max_evals"]:
            return ["it was begun with another max_evals or polish"]
    # What only one side has is a parameter that a later release added, or shows in "sweep".
    found = [_difference(name, old[name], new[name]) for name in old if name in new]
    if not any(found) and stored["study"]["max_evals"] != given["study"]["max_evals"]:
        found.append("its budget was shared out otherwise, as for an objective without gradients")
    if not trust_objective:
        found.append(_objective_difference(stored["objective"], given["objective"]))
        found.append(code_identity.difference(stored.get("code"), given["code"]))
    return [difference for difference in found if difference]


def forgotten(plan: Plan, stored: Results, evaluator: Evaluator) -> str | None:
    """Whether the objective has ceased to give the stored values at the stored best points."""
    problem, columns = plan.study.problem, stored.columns
    is_timed = problem.dynamic == BY_EVALUATION
    if is_timed and (problem.noisy or problem.period is None):
        return None  # the stored values cannot be had again
    known = np.flatnonzero(np.isfinite(columns["best_f"]))
    count = min(len(known), _PROBES if plan.objective.traced else 2)
    scale = _scale(plan, evaluator) if count and plan.objective.traced else 0
    # The worst of them is the more telling, since many functions are 0 at their optimum.
    for run in known[np.argsort(columns["best_f"][known])][
        np.linspace(-1, -len(known), count, dtype=int)
    ]:
        tags = Tags.blank(1)
        tags.generation[0] = columns["generations"][run]
        tags.instance[0] = np.unravel_index(run, plan.study.shape)[1]
        row, old = columns["best_x"][run], columns["best_f"][run]

        tags.ordinal[0] = columns["evals"][run]

        def values(repeat: int, row: np.ndarray = row, tags: Tags = tags) -> np.ndarray:
            own = tags if is_timed else tags._replace(ordinal=np.array([repeat]))
            return evaluator.evaluate(row[None], own).values[0]

        first = values(0)
        later = (values(repeat)[0] for repeat in range(1, _NOISY_REPEATS))
        error = columns["best_f_se"][run] if problem.noisy else None
        if not _holds(old, first[0], later, scale, error, plan.study.dtype):
            return (
                f"the objective {problem.label} gives other values: {first[0]:.6g} where it gave "
                f"{old:.6g}, at {reprlib.repr(row.tolist())} {_REMEDY}"
            )
        if len(first) > 1 and not (problem.noisy or plan.objective.traced):
            violation = np.where(np.isnan(first[1:]), np.inf, first[1:]).clip(min=0).sum()
            slack = 1e3 * np.finfo(plan.study.dtype).eps
            if not np.isclose(violation, columns["violation"][run], slack**0.5, slack):
                return f"the constraints give other values than they did {_REMEDY}"
    return None


def _holds(
    old: float,
    first: float,
    later: Iterator[float],
    scale: float,
    error: float | None,
    dtype: np.dtype,
) -> bool:
    """A second call tells a noisy function from a changed one. Noise must then explain the gap.

    `error` is the standard error of `old`, if the problem is declared noisy.
    """
    rounding = 1e3 * np.finfo(dtype).eps
    if abs(first - old) <= rounding**0.5 * abs(old) + rounding * scale + 1e-24:
        return True
    second = next(later)
    if error is None and (first == second or not np.isfinite([first, second]).any()):
        return False
    seen = np.array([first, second, *later])
    seen = seen[np.isfinite(seen)]
    if error is not None and not (len(seen) and (seen.std() or error > 0)):
        return True  # a rare event need not show in so few calls
    spread = np.fmax(seen.std(), error or 0)
    return bool(abs(seen.mean() - old) <= _NOISY_DEVIATIONS * spread + rounding * abs(old))


def _scale(plan: Plan, evaluator: Evaluator) -> float:
    """A usual size of the values. Another compilation may round a sum of such terms differently."""
    sizes = np.abs(_probed(plan, evaluator)[:_PROBES])
    return (
        float(np.min(sizes, where=np.isfinite(sizes), initial=np.inf))
        if np.isfinite(sizes).any()
        else 0
    )


def _flattened(study: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in study.items() if name != "parameters"} | study[
        "parameters"
    ]


def _difference(name: str, old: Any, new: Any) -> str | None:
    if old == new:
        return None
    if name == "optima":
        return "optimum gives other values"
    if name == "data":
        return "args or the constraints' limits hold other data"
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new) > 4:
        index = next(index for index in range(len(old)) if old[index] != new[index])
        name, old, new = f"{name}[{index}]", old[index], new[index]
    return f"{name} was {reprlib.repr(old)} and is now {reprlib.repr(new)}"


def _objective_difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    def differs(name: str, version: str) -> bool:
        """Digests are compared only within one version, and format 1 has none of them."""
        both = old.get(name), new[name]
        return old.get(version) == new[version] and None not in both and both[0] != both[1]

    if old["values"] and new["values"] and len(old["values"]) == len(new["values"]):
        slack = 1e-5 * np.nanmin(np.abs(np.nan_to_num(old["values"])))
        if not np.allclose(old["values"], new["values"], 1e-5, slack, equal_nan=True):
            return (
                f"the objective {new['name']} gives other values than {old['name']} did {_REMEDY}"
            )
    limits: Any = old.get("limits"), new["limits"]
    if all(limits) and not (
        len(limits[0]) == len(limits[1])
        and np.allclose(limits[0], limits[1], 1e-9, 1e-12, equal_nan=True)
    ):
        return f"the constraints give other values than they did {_REMEDY}"
    if old["built_in"] and new["built_in"] and old["name"] != new["name"]:
        return f"the objective was {old['name']} and is now {new['name']}"
    if differs("numbers", "jax"):
        return f"the data that the objective reads have changed {_REMEDY}"
    if differs("host_code", "python"):
        return f"the objective's code has changed {_REMEDY}"
    if differs("objects", "python") and new["objects"][0] not in old["objects"]:
        return f"the objects in args hold other data {_REMEDY}"
    return None


def _probed(plan: Plan, evaluator: Evaluator) -> list[float]:
    """A JAX objective's values at fixed points, which any version of Python or JAX can compare."""
    rows = probe_rows(plan.study.problem, plan.study.dtype, _PROBES)
    return evaluator.evaluate(rows).values.T.ravel().tolist()


def _limits(plan: Plan) -> list[float]:
    """A host problem's constraints at a fixed point, unless they may be random."""
    problem = plan.study.problem
    with plan.objective.settings.applied(), np.errstate(all="ignore"):
        rows = probe_rows(problem, plan.study.dtype, 5)[1:]
        return [] if problem.noisy else constraints_at(problem, rows).ravel().tolist()


def _numbers(jaxpr: Any) -> str:
    """The real numbers in a trace, rounded enough to be the same on another processor."""
    digests = set()
    for value in jaxprs.contents(jaxpr):
        is_real = (
            isinstance(value, float) or getattr(getattr(value, "dtype", None), "kind", "") == "f"
        )
        if is_real and (np.ndim(value) or value not in (0, 1)):
            with np.errstate(over="ignore"):
                digests.add(digest_of_data(np.asarray(value).astype(np.float32)))
    return digest_of_data(sorted(digests))
