"""Where finished runs are collected, and how they become a Dataset."""

import json
import os
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxga import checks
from jaxga.engine.compiled.account import Status, require_no_breach
from jaxga.engine.compiled.guards import TAKES_MASKED
from jaxga.engine.plan.plan import Plan
from jaxga.engine.plan.sweep import labels
from jaxga.engine.results.fingerprint import OBJECTIVE, Fingerprint
from jaxga.engine.results.identity import Identity
from jaxga.engine.results.snapshots import Snapshot
from jaxga.names import OPTIONAL_OUTCOMES, RECORDED_FITNESS, RECORDED_POPULATION, as_text
from jaxga.objective.witnesses import Witness, chosen
from jaxga.problems import catalogue
from jaxga.version import RESULT_FORMAT, __version__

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
    f"record/{RECORDED_POPULATION}": ("generation", "member", "variable"),
    f"record/{RECORDED_FITNESS}": ("generation", "member"),
}
_TIMES = ("generation", "evaluation")
_STATUSES = np.array([status.name.lower().replace("running", "unfinished") for status in Status])
_ORDER = ("best_f", "best_x", "evals", "generations", "success", "evals_to_target", "status")


class Results:
    """A row for each run, as far as it has got. Threads may `store` different runs at once."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.finished = np.zeros(plan.study.size, bool)
        self.columns: Rows = {}
        self.notes: dict[str, Any] = {}
        """What happened on the way, for the attributes."""
        self.identity = Identity(plan)
        self._fingerprint = self.identity.fingerprint
        outputs = [group.shapes.outputs for group in plan.groups]
        for name in dict.fromkeys(name for output in outputs for name in output):
            likes = [output[name] for output in outputs if name in output]
            shape = np.max([like.shape for like in likes], axis=0).astype(int)
            blank = np.nan if likes[0].dtype.kind == "f" else 0
            self.columns[name] = np.full((plan.study.size, *shape), blank, likes[0].dtype)
        self.columns.pop(TAKES_MASKED, None)
        self._warnings: set[str] = set()
        require_free_names(plan)

    @property
    def row_bytes(self) -> int:
        return sum(column[0].nbytes for column in self.columns.values())

    def store(self, runs: np.ndarray, rows: Rows) -> None:
        algorithm = self.plan.study.algorithm
        require_no_breach(algorithm, rows["status"])
        if TAKES_MASKED in rows and rows[TAKES_MASKED].any():
            self._warn_once(
                f"{type(algorithm).__name__}.tell takes in candidates that are masked out, so the "
                "population and the records may hold points that were never evaluated: "
                "use only those where candidates.mask is true"
            )
        if (last := self._outlasted_record(rows)) is not None:
            self._warn_once(
                f"{type(algorithm).__name__} asks for so few points at a time that record has no "
                f"room for the generations after {last}: give max_generations too"
            )
        for name, values in rows.items():
            if name in self.columns:  # smaller populations leave the rest of their row NaN
                column: Any = self.columns[name]
                part = tuple(map(slice, map(min, values.shape[1:], column.shape[1:])))
                column[runs, *part] = values[(slice(None), *part)]
        self.finished[runs] = rows["status"] > Status.RUNNING.value

    def _outlasted_record(self, rows: Rows) -> int | None:
        """The last generation that these runs could record, if one of them has missed another."""
        recorder = self.plan.study.recorder
        slots = [values.shape[1] for name, values in rows.items() if name.startswith("record/")]
        if recorder and slots and (rows["generations"] >= slots[0] * recorder.every).any():
            return (slots[0] - 1) * recorder.every
        return None

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            checks.warn(message)

    def store_accounts(self, snapshot: Snapshot) -> None:
        """What saved runs have found, until they are back in a lane and report in full."""
        lanes = snapshot.lanes
        context = self.plan.context
        best = lanes.get(".best_values", lanes[".account.best_f"][:, None])
        x = lanes[".account.best_x"]
        rows = {name: lanes[f".account.{name}"] for name in ("status", "evals", "generations")}
        excess = np.maximum(best[:, 1:], 0)
        rows |= {
            "best_f": context.sign * best[:, 0],
            "best_x": x if context.coding is None else context.coding.rows(x, np),
            "violation": excess.sum(axis=1),
            "maxcv": excess.max(axis=1, initial=0),
        }
        self.store(snapshot.runs, rows | {"status": np.zeros_like(rows["status"])})

    def witnesses(self) -> list[Witness]:
        """Some of the runs' best points."""
        columns: dict[str, Any] = self.columns
        study = self.plan.study
        return [
            Witness(
                columns["best_x"][run],
                columns["best_f"][run],
                columns["violation"][run] if "violation" in columns else 0,
                int(np.unravel_index(run, study.shape)[1]),
                columns["generations"][run],
                columns["evals"][run],
                columns["best_f_se"][run] if "best_f_se" in columns else None,
            )
            for run in chosen(columns["best_f"], self.plan.objective)
        ]

    def stand_by(self, stored: Fingerprint) -> None:
        """Take the code of a checkpoint for the study's own, since the user trusts that it is."""
        own = Fingerprint(captures=stored.captures, traces=stored.of(OBJECTIVE).traces)
        self._fingerprint = own.extended(self._fingerprint)

    def fingerprint(self) -> Fingerprint:
        return self.identity.without_state(self._fingerprint)

    def rows(self, runs: np.ndarray) -> Rows:
        return {name: column[runs] for name, column in self.columns.items()}

    def dataset(self) -> "xarray.Dataset":
        import xarray

        plan = self.plan
        study = self.plan.study
        columns = self.columns | {
            "success": self.columns["evals_to_target"] > 0,
            "status": _STATUSES[self.columns["status"]],
        }
        for name in columns:
            if name == "history" or name.startswith("series/"):
                columns[name] = columns[name][:, : len(plan.marks)]
        for name in ("evals_to_target", "hit_evals"):
            columns[name] = np.where(columns[name] > 0, columns[name], np.nan)

        if any(study.streams):
            columns["random_stream"] = np.resize(
                np.repeat(study.streams, len(plan.seeds)), study.size
            )

        sizes = study.sweep.sizes | _instance_dim(plan) | {"seed": len(plan.seeds)}
        variables = {}
        for key in dict.fromkeys((*_ORDER, *columns)):
            column = columns[key]
            name = key.partition("/")[2] or key
            if column.size:
                dims = (*sizes, *_own_dims(key, column.ndim - 1))
                variables[name] = dims, column.reshape(*sizes.values(), *column.shape[1:])
        used = {dim for own, _ in variables.values() for dim in own}
        coords = {name: c for name, c in _coords(plan).items() if {*np.atleast_1d(c[0])} <= used}
        notes = self.notes | {"fingerprint": self.fingerprint().as_text()}
        return xarray.Dataset(variables, coords, _attributes(plan, notes))


def require_free_names(plan: Plan) -> None:
    """Refuse variables whose names clash or cannot be stored, before the study has run."""
    taken = {"seed", "generation", "success", "random_stream", *_instance_dim(plan)}
    taken |= {dim for dims in _OWN_DIMS.values() for dim in dims}
    taken |= {"config"} if plan.study.sweep.is_table else set()
    taken |= {"targets"} if plan.study.targets else set()
    outputs = {key for group in plan.groups for key in group.shapes.outputs}
    taken |= set() if plan.study.is_begun else OPTIONAL_OUTCOMES - outputs
    for name in [*plan.study.sweep.values, *variable_names(plan)]:
        if name in taken or "/" in name or as_text("the result's variables", name) in ("", "."):
            raise ValueError(f"the result cannot have a further variable {name!r}: rename it")
        taken.add(name)


def variable_names(plan: Plan) -> list[str]:
    """The names of a result's variables, and of the dimensions that are named after them."""
    outputs = {key: like for group in plan.groups for key, like in group.shapes.outputs.items()}
    names = []
    for key, like in outputs.items():
        _, is_own, name = key.partition("/")
        dims = _own_dims(key, len(like.shape)) if is_own and key not in _OWN_DIMS else ()
        names += [name if is_own else key, *(dim for dim in dims if dim not in _TIMES)]
    return names


def _instance_dim(plan: Plan) -> dict[str, int]:
    instances = plan.study.problem.instances
    return {} if instances is None else {"instance": len(instances)}


def _own_dims(key: str, count: int) -> tuple[str, ...]:
    kind, _, name = key.partition("/")
    if not name or key in _OWN_DIMS:
        return _OWN_DIMS.get(key, ())
    if kind == "series":
        return _OWN_DIMS["history"]
    leading = ("generation",) if kind == "record" else ()
    return (*leading, *(f"{name}_{axis}" for axis in range(count - len(leading))))


def _coords(plan: Plan) -> dict[str, tuple[Any, Any]]:
    study = plan.study
    problem = plan.study.problem
    coords: dict[str, Any] = study.sweep.coords() | {
        "seed": ("seed", plan.seeds),
        "variable": ("variable", np.array(problem.names or range(problem.dim))),
        "evaluation": ("evaluation", plan.marks),
        "targets": ("level", np.array(study.targets)),
    }
    if problem.instances is not None:
        coords["instance"] = "instance", labels(list(problem.instances))
    if isinstance(problem.optimum, np.ndarray):
        coords["optimum"] = "instance", problem.optimum
    if study.instance_levels is not None:
        coords["targets"] = ("instance", "level"), study.instance_levels[:, 1:]
        if study.target is not None:
            coords["target"] = "instance", study.instance_levels[:, 0]
    if study.recorder:
        recorders = [group.program.steps.recorder for group in plan.groups]
        slots = max(recorder.slots for recorder in recorders if recorder)
        coords["generation"] = "generation", np.arange(slots) * study.recorder.every
    return coords


def _attributes(plan: Plan, notes: dict[str, Any]) -> dict[str, Any]:
    """What it takes to repeat the study. netCDF holds numbers and text, so the rest is JSON."""
    study = plan.study
    problem = plan.study.problem
    description = study.description() | {
        "sweep": list(study.sweep.values),  # the values are coordinates
        "problem": problem.label,
        "built_in": catalogue.holds(problem),
        "dim": problem.dim,
        "optimum": problem.optimum if isinstance(problem.optimum, float) else None,
        "watch": ("your_watch" if callable(study.watch) else "True") if study.watch else None,
        "history_counts": list(study.history) if isinstance(study.history, tuple) else None,
        "host": plan.objective.traced is None,
        "vectorized": problem.vectorized,
        "lanes": [group.program.layout.lanes for group in plan.groups],
        "block": [group.program.layout.block for group in plan.groups],
        "layout": "cpu" if plan.on_cpu else "accelerator",
        "engine": "kernel" if plan.has_kernels else "xla",
        "reason_for_xla": plan.reason_for_xla,
        "device": plan.devices[0].device_kind,
        "reason_for_cpu": plan.reason_for_cpu,
        # On a CPU a run does not depend on these.
        "devices": None if plan.on_cpu else len(plan.devices) * jax.process_count(),
        "device_runtime": None if plan.on_cpu else plan.devices[0].client.platform_version,
        "xla_flags": None if plan.on_cpu else os.environ.get("XLA_FLAGS", ""),
        "matmul_precision": plan.objective.settings.values["default_matmul_precision"],
        "constraints": plan.objective.constraints or None,
        "jaxga_version": __version__,
        "jax_version": jax.__version__,
        "jaxga_format": RESULT_FORMAT,
    }
    return {
        name: _storable(value) for name, value in (description | notes).items() if value is not None
    }


def _storable(value: Any) -> Any:
    if isinstance(value, bool):
        return int(value)
    return json.dumps(value) if isinstance(value, list | dict) else value
