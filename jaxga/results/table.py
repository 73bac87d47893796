"""Where finished runs are collected, and how they become a Dataset."""

import json
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxga.engine.compiled.account import Status
from jaxga.engine.plan.plan import Plan
from jaxga.problems import catalogue
from jaxga.results.netcdf import FORMAT
from jaxga.version import __version__

if TYPE_CHECKING:
    import xarray

Rows = dict[str, np.ndarray]

_OWN_DIMS = {
    "best_x": ("variable",),
    "history": ("evaluation",),
    "hit_evals": ("level",),
    "hit_f": ("level",),
    "population": ("member", "variable"),
    "fitness": ("member",),
}
_ORDER = ("best_f", "best_x", "evals", "generations", "success", "evals_to_target", "status")


class Results:
    """A row for each run. Threads may `store` different runs at once."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.finished = np.zeros(plan.study.size, bool)
        self.columns: Rows = {}
        outputs = [group.shapes.outputs for group in plan.groups]
        for name in dict.fromkeys(name for output in outputs for name in output):
            likes = [output[name] for output in outputs if name in output]
            shape = np.max([like.shape for like in likes], axis=0).astype(int)
            blank = np.nan if likes[0].dtype.kind == "f" else 0
            self.columns[name] = np.full((plan.study.size, *shape), blank, likes[0].dtype)
        # Names that clash are refused now, and not after the study has run.
        _require_free_names(
            self.columns, {*plan.study.sweep.values, "seed", "generation", "success"}
        )

    @property
    def row_bytes(self) -> int:
        return sum(column[0].nbytes for column in self.columns.values())

    def store(self, runs: np.ndarray, rows: Rows) -> None:
        for name, values in rows.items():
            if name in self.columns:  # smaller populations leave the rest of their row NaN
                place: tuple[Any, ...] = (runs, *map(slice, values.shape[1:]))
                self.columns[name][place] = values
        self.finished[runs] = True

    def rows(self, runs: np.ndarray) -> Rows:
        return {name: column[runs] for name, column in self.columns.items()}

    def dataset(self) -> "xarray.Dataset":
        import xarray

        plan, study = self.plan, self.plan.study
        columns = self.columns | {
            "success": self.columns["evals_to_target"] > 0,
            "status": np.array([status.name.lower() for status in Status])[self.columns["status"]],
            "history": self.columns["history"][:, : len(plan.marks)],
        }
        for name in ("evals_to_target", "hit_evals"):
            columns[name] = np.where(columns[name] > 0, columns[name], np.nan)

        sizes = study.sweep.sizes | {"seed": len(plan.seeds)}
        variables = {}
        for key in dict.fromkeys((*_ORDER, *columns)):
            column, name = columns[key], key.partition("/")[2] or key
            if column.size:
                dims = (*sizes, *_own_dims(key, column.ndim - 1))
                variables[name] = dims, column.reshape(*sizes.values(), *column.shape[1:])
        runs = xarray.Dataset(variables, attrs=_attributes(plan))
        return runs.assign_coords(
            {name: coord for name, coord in _coords(plan).items() if coord[0] in runs.dims}
        )


def _require_free_names(columns: Rows, taken: set[str]) -> None:
    taken = taken | {dim for dims in _OWN_DIMS.values() for dim in dims}
    for key in sorted(columns, key=lambda key: "/" in key):
        name = key.partition("/")[2] or key
        if name in taken or "/" in name:
            raise ValueError(f"the result cannot have a further variable {name!r}: rename it")
        taken.add(name)


def _own_dims(key: str, count: int) -> tuple[str, ...]:
    kind, _, name = key.partition("/")
    if not name:
        return _OWN_DIMS.get(key, ())
    leading = ("generation",) if kind == "record" else ()
    return (*leading, *(f"{name}_{axis}" for axis in range(count - len(leading))))


def _coords(plan: Plan) -> dict[str, tuple[str, Any]]:
    study, problem = plan.study, plan.study.problem
    coords = study.sweep.coords() | {
        "seed": ("seed", plan.seeds),
        "variable": ("variable", np.array(problem.names or range(problem.dim))),
        "evaluation": ("evaluation", plan.marks),
        "targets": ("level", np.array(study.targets)),
    }
    if study.recorder:
        coords["generation"] = "generation", np.arange(study.recorder.slots) * study.recorder.every
    return coords


def _attributes(plan: Plan) -> dict[str, Any]:
    """What it takes to repeat the study. netCDF holds numbers and text, so the rest is JSON."""
    study, problem = plan.study, plan.study.problem
    description = study.description() | {
        "sweep": list(study.sweep.values),  # the values are coordinates
        "problem": problem.label,
        "built_in": catalogue.holds(problem),
        "dim": problem.dim,
        "optimum": getattr(problem, "optimum", None),
        "host": plan.objective is None,
        "vectorized": problem.vectorized,
        "lanes": [group.program.layout.lanes for group in plan.groups],
        "device": jax.local_devices()[0].device_kind,
        "jaxga_version": __version__,
        "jax_version": jax.__version__,
        "jaxga_format": FORMAT,
    }
    return {name: _storable(value) for name, value in description.items() if value is not None}


def _storable(value: Any) -> Any:
    if isinstance(value, bool):
        return int(value)
    return json.dumps(value) if isinstance(value, list | dict) else value
