"""What a result says about the study that made it, and the call that repeats that study."""

import ast
import dataclasses
import json
import math
from typing import Any

import numpy as np
import xarray as xr

from jaxga.analysis import instances
from jaxga.analysis.facts import Studies, listed, studies
from jaxga.names import RECORDED_POPULATION
from jaxga.problem.function import SHARED
from jaxga.problem.problem import Problem
from jaxga.results.arguments import decoded

_LONGEST_LIST = 40
_SIGNS = {"violation": "constraints=your_constraints", "best_f_se": "noisy=True"}
_FLAGS = ("maximize", "dynamic", "host", "vectorized", "residuals")


def swept(runs: xr.Dataset) -> list[str]:
    return [name for name in json.loads(runs.attrs.get("sweep", "[]")) if name in runs.coords]


def parameters(study: dict[str, Any]) -> list[str]:
    """The parameters that were not swept, each as `name=value`."""
    fixed = json.loads(study.get("parameters", "{}"))
    return [
        f"{name}={tuple(value) if isinstance(value, list) else value!r}"
        for name, value in fixed.items()
    ]


def script(runs: xr.Dataset, source: str) -> str:
    """Python that runs the study again. It reads long lists from the result's file, `source`."""
    every = studies(runs)
    problems = next(iter(every.values()))
    algorithms = {label: _algorithm(next(iter(row.values()))) for label, row in every.items()}
    built = {
        label: _problem(study, runs.sel(problem=label) if "problem" in runs.dims else runs)
        for label, study in problems.items()
    }
    if "studies" in runs.attrs:
        call = "compare"
        subjects = [_dict(algorithms), _dict(built)]
    else:
        call, subjects = "run", [*algorithms.values(), *built.values()]
    options = [f"{name}={value}" for name, value in _options(runs, problems, every).items()]
    body = f"runs = jaxga.{call}{_block('()', subjects + options)}"
    loading = f"saved = jaxga.load({source!r})\n" if "saved[" in body else ""
    numpy = "import numpy as np\n" if "np.array(" in body else ""
    return f"{numpy}import jaxga\n\n{loading}{body}\n"


def _options(runs: xr.Dataset, problems: dict[str, Any], every: Studies) -> dict[str, str]:
    seeds, names = listed(runs.seed), swept(runs)
    options = {"seeds": str(len(seeds)) if seeds == list(range(len(seeds))) else _values(runs.seed)}
    if "config" in runs.dims:
        options["sweep"] = f"saved[{names}].coords.to_dataset().to_pandas()[{names}]"
    elif names:
        options["sweep"] = _dict({name: _values(runs[name]) for name in names})
    for name in ("max_evals", "max_generations", "target"):
        values = {label: study.get(name) for label, study in problems.items()}
        if name in runs.coords and "instance" in runs[name].dims and not any(values.values()):
            values = {label: _by_instance(runs, name, label) for label in problems}
        if any(value is not None for value in values.values()):
            options[name] = _by_problem({key: str(value) for key, value in values.items()})
    if "targets" in runs.coords:
        options["targets"] = _by_problem({label: _targets(runs, label) for label in problems})
    flat = [study for row in every.values() for study in row.values()]
    if "history" not in runs:
        options["history"] = "0"
    elif "history_counts" in flat[0]:
        options["history"] = str(json.loads(flat[0]["history_counts"]))
    elif "studies" not in runs.attrs and runs.evaluation.size != 64:
        options["history"] = str(runs.evaluation.size)
    if "population" in runs:
        options["keep_population"] = "True"
    if watch := next((study["watch"] for study in flat if "watch" in study), None):
        options["watch"] = watch
    if "record_every" in flat[0]:
        record = "True" if RECORDED_POPULATION in runs else "your_record"
        options |= {"record": record, "record_every": str(flat[0]["record_every"])}
    if flat[0].get("dtype") == "float32":
        options["dtype"] = "'float32'"
    lanes = {width for study in flat for width in json.loads(study.get("lanes", "[]"))}
    return options | ({"lanes": str(*lanes)} if len(lanes) == 1 else {})


def _algorithm(study: dict[str, Any]) -> str:
    import jaxga

    name = study.get("algorithm", "")
    if name == "External":
        function = str(json.loads(study["parameters"])["fn"]).rpartition(".")[2]
        return f"jaxga.External({function if function.isidentifier() else 'your_optimiser'})"
    own = name if name.isidentifier() else "YourAlgorithm"
    cls = f"jaxga.{name}" if name in jaxga.__all__ else own
    return cls + _block("()", parameters(study))


def _problem(study: dict[str, Any], runs: xr.Dataset) -> str:
    from jaxga.problems import moving

    name = study.get("problem", "")
    bbob = instances.bbob_label(name)
    if bbob and (bbob.instance > 1 or "instance" in runs.coords):
        numbers = bbob.instance
        if "instance" in runs.coords:
            ran = runs.evals.notnull().any(set(runs.evals.dims) - {"instance"})
            numbers = np.atleast_1d(runs.instance)[np.atleast_1d(ran)].tolist()
        return (
            f"jaxga.problems.{bbob.suite}({bbob.function}, dim={study['dim']}, instance={numbers})"
        )
    if (given := moving.arguments_in(name)) is not None:
        given |= {"instance": listed(runs.instance)} if "instance" in runs.coords else {}
        return f"jaxga.problems.moving_peaks({study['dim']}, **{given})"
    if study.get("built_in"):
        return f"jaxga.problems.get({name!r}, dim={study['dim']})"
    arguments = [name if name.isidentifier() else "your_function"]
    bounds, start = (json.loads(study.get(key, "null")) for key in ("bounds", "init_bounds"))
    if "declaration" in study:
        for key, own in json.loads(study["declaration"]).items():
            arguments.append(f"{key}={_literal(decoded(own['value'])) if own else f'your_{key}'}")
    elif bounds:
        arguments.append(f"bounds={_pairs(bounds)}")
    if start != bounds:
        is_long = len(start) > _LONGEST_LIST and "x0" in study
        arguments.append(f"init_bounds={'your_init_bounds' if is_long else _pairs(start)}")
    arguments += ["args=(jaxga.Each(your_data),)"] if "instance" in runs.coords else []
    for flag in (flag for flag in _FLAGS if study.get(flag)):
        arguments.append(f"{flag}={study[flag] if isinstance(study[flag], str) else True!r}")
    arguments += [f"period={study['period']}"] if "period" in study else []
    if "offline_error" in runs or "optimum" in study:
        arguments.append(f"optimum={study.get('optimum', 'your_optimum')}")
    signs = _SIGNS | ({"best_f_se": f"noisy={SHARED!r}"} if study.get("noisy") == SHARED else {})
    arguments += [text for key, text in signs.items() if key in runs and runs[key].notnull().any()]
    if study.get("equality_tol", Problem.equality_tol) != Problem.equality_tol:
        arguments.append(f"equality_tol={float(study['equality_tol'])}")
    arguments += ["on_error='nan'"] if "on_error" in study else []
    return f"jaxga.Problem{_block('()', arguments)}"


def _literal(value: Any) -> str:
    """Python for a declaration of variables, or for a point."""
    if dataclasses.is_dataclass(value):
        fields = {f.name: (getattr(value, f.name), f.default) for f in dataclasses.fields(value)}
        items = [
            _literal(own) if default is dataclasses.MISSING else f"{name}={_literal(own)}"
            for name, (own, default) in fields.items()
            if repr(own) != repr(default)
        ]
        return f"jaxga.{type(value).__name__}({', '.join(items)})"
    if isinstance(value, dict):
        return _dict({key: _literal(item) for key, item in value.items()})
    if isinstance(value, np.ndarray):
        return f"np.array({_literal(value.tolist())})"
    if isinstance(value, list | tuple):
        line = ", ".join(map(_literal, value))
        return f"[{line}]" if isinstance(value, list) else f"({line}{',' * (len(value) == 1)})"
    return f"float('{value}')" if value in (math.inf, -math.inf) else repr(value)


def _pairs(pairs: list[list[float]]) -> str:
    ends = [tuple(end if math.isfinite(end) else None for end in pair) for pair in pairs]
    return f"[{ends[0]}] * {len(ends)}" if len(set(ends)) == 1 else str(ends)


def _by_instance(runs: xr.Dataset, name: str, label: str) -> str:
    own = f".sel(problem={label!r})" * ("problem" in runs[name].dims)
    return f"saved[{name!r}]{own}.sel(instance={listed(runs.instance)}).values"


def _targets(runs: xr.Dataset, label: str) -> str:
    if "instance" in runs.targets.dims:
        return _by_instance(runs, "targets", label)
    targets = runs.targets.sel(problem=label) if "problem" in runs.targets.dims else runs.targets
    return str([target for target in listed(targets) if not math.isnan(target)] or None)


def _values(coord: xr.DataArray) -> str:
    if coord.size > _LONGEST_LIST and coord.dtype.kind in "iuf":
        return f"saved[{coord.name!r}].values"
    return str([_unspelt(value) for value in listed(coord)])


def _unspelt(label: Any) -> Any:
    """A swept value such as None or a tuple, which the result holds as text."""
    try:
        return ast.literal_eval(label) if isinstance(label, str) else label
    except (ValueError, SyntaxError):
        return label


def _by_problem(values: dict[str, str]) -> str:
    return next(iter(values.values())) if len(set(values.values())) == 1 else _dict(values)


def _dict(entries: dict[str, str]) -> str:
    return _block("{}", [f"{key!r}: {value}" for key, value in entries.items()])


def _block(brackets: str, items: list[str]) -> str:
    """Items between brackets: on one line if they are short, and else each on its own."""
    line = ", ".join(items)
    if len(line) > 60 or "\n" in line:
        line = "".join(f"\n{item}," for item in items).replace("\n", "\n    ") + "\n"
    return brackets[0] + line + brackets[1]
