"""Upgrades the checkpoints, results and saved `Optimizer`s of earlier formats as they are read.

Each public function takes what a file of any format holds, and gives it in today's form. The one
thing that data alone cannot upgrade is the `descents.bin` of format 2: see `optimize/replay.py`.
"""

import contextlib
import dataclasses
import itertools
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxga import checks
from jaxga._jax import provenance
from jaxga.algorithms import External
from jaxga.engine.compiled.lane import Arrays
from jaxga.engine.plan.plan import Plan
from jaxga.engine.plan.study import Study
from jaxga.engine.results import header, identity
from jaxga.engine.results.fingerprint import ALGORITHM, OBJECTIVE, Difference, Evidence, Fingerprint
from jaxga.engine.results.header import SHARE, Header
from jaxga.engine.results.register import Register, as_table
from jaxga.objective.digests import digest_of_code, digest_of_data
from jaxga.problem.problem import is_built_in
from jaxga.space import Space

_NEW_IN_FORMAT_2 = "kinds", "x0", "equality_tol", "noisy", "on_error", "instances", "constraints"
_NEW_IN_FORMAT_3 = "watch", "the instances' targets", "residuals"
# A field of a built-in state is a key in stored files, so whoever renames one enters it here.
_FORMER_NAMES = {
    "account": "tally",
    "converged": "settled",
    "credit": "ledger",
    "evaluations": "readings",
    "jump": "reach",
    "lagrangian": "prices",
    "multiplier": "price",
    "partner_count": "companions",
    "partners": "company",
    "penalty": "stiffness",
    "radius": "reach",
    "restart": "episode",
    "scale": "unit",
    "screening": "screen",
    "search": "descent",
    "starts": "scouts",
    "test": "trial",
    "test_at": "look_at",
    "to_best": "to_top",
    "tolerances": "yardstick",
    "trend": "progress",
    "uses_partners": "in_company",
    "variance": "noise",
    "z": "noise",
}
_NEW_IN_SEARCH: dict[str, Any] = {
    "fingerprint": None,
    "draws": None,
    "twins": [],
    "issued": 0,
    "converged_on": np.nan,
}
_ADDED_LATER = (".state.agreeing",)  # counts, which begin at 0 in the runs that lack them


@dataclasses.dataclass(frozen=True)
class _Format2Study(Study):
    """Without `streams`, instances share their seed's numbers, and their places set their noise."""

    def seed_words(self, seeds: np.ndarray, instances: np.ndarray) -> np.ndarray:
        return np.stack([*np.divmod(seeds, 2**32), instances], axis=-1).astype(np.uint32)


@dataclasses.dataclass(frozen=True)
class _Format1Study(_Format2Study):
    """It also takes every bound at its word, however wide."""

    def space(self) -> Space:
        return dataclasses.replace(super().space(), loose=False)


def as_begun(study: Study) -> Study:
    """The study under the rules by which its checkpoint's runs began."""
    kind = {1: _Format1Study, 2: _Format2Study}.get(first_format(study.checkpoint))
    return dataclasses.replace(kind(**vars(study)), streams=()) if kind else study


def first_format(folder: Path | None) -> int:
    """That in which a checkpoint was begun."""
    stored = _header_in(folder)
    return stored.get("old_format") or stored.get("jaxga_checkpoint", header.FORMAT)


def options_in(folder: Any) -> dict[str, Any]:
    """Those of the call that began a checkpoint. There are none if it cannot be read."""
    stored = _header_in(folder)
    if "study" in stored:
        return stored["study"] | (stored.get("call") or {})
    return stored.get("fingerprint", {}).get("options", {})


def has_streams(folder: Path | None, streams: tuple[int, ...]) -> bool:
    """Whether a checkpoint has any of these. Up to format 3, a comparison gave it no others."""
    begun = options_in(folder)
    stored = [own for name, own in begun.items() if name.startswith(identity.STREAM)]
    return not set(streams).isdisjoint(begun.get("random streams") or stored)


def fingerprint_of_result(attributes: Mapping[Any, Any]) -> Fingerprint:
    """Release 0.1.0 noted at most one digest, which holds within its version of JAX."""
    if "fingerprint" in attributes:
        return Fingerprint.from_text(attributes["fingerprint"])
    numbers = {"jax_version": attributes.get("jax_version")}
    if "objective_digest" in attributes:
        numbers["its code or data"] = attributes["objective_digest"]
    captures = {"python": "", "code": {}, "numbers": numbers, "others": {}}
    return Fingerprint(captures={OBJECTIVE: captures})


def upgraded_search(facts: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """A saved `Optimizer`. Format 2 has no fingerprint, and format 1 also kept no points."""
    facts = _NEW_IN_SEARCH | facts | {"outline": facts["outline"] | facts.get("settings", {})}
    if facts["format"] == 1:
        ledger = {
            "rows": arrays["rows"][arrays["mask"]],
            "answered": np.empty(0, int),
            "answers": np.empty((0, 1)),
            "told_rows": arrays["rows"][:0],
            "told": np.empty((0, 1)),
        }
        arrays = arrays | {f"ledger/{name}": array for name, array in ledger.items()}
    return facts, arrays


def upgraded_lanes(stored: Arrays, shapes: Arrays) -> Arrays | None:
    """The stored arrays under the names in `shapes`, or `None` if they are of another state.

    `shapes` are those of one lane, and the arrays have a row for each.
    """
    lanes = {}
    for name, like in shapes.items():
        spellings = ((own, _FORMER_NAMES.get(own, own)) for own in name.split("."))
        names = map(".".join, itertools.product(*spellings))
        array = next((stored[own] for own in names if own in stored), None)
        if array is None and name in _ADDED_LATER:
            array = np.zeros(len(next(iter(stored.values()))), like.dtype)
        if array is None or (array.shape[1:], array.dtype) != (like.shape, like.dtype):
            return None
        lanes[name] = array
    return lanes


def upgraded_labels(labels: Arrays, stored: Header) -> Arrays:
    """Before format 4, a file counted a setting once for each instance."""
    if "instance" in labels:
        return labels
    setting, instance = np.divmod(labels["setting"], stored.origin.get("old_instances") or 1)
    return labels | {"setting": setting, "instance": instance}


def upgraded_header(
    stored: dict[str, Any], path: Path, plan: Plan, given: Header
) -> tuple[Header, list[Difference]]:
    """The header in today's form, and the differences that only its old digests show.

    Those digests are compared this once. The `given` fingerprint then takes their place.
    """
    version = stored["jaxga_checkpoint"]
    if version == header.FORMAT:
        return Header.of(stored, path), []
    study = dict.fromkeys([*_NEW_IN_FORMAT_2, *_NEW_IN_FORMAT_3]) | stored["study"]
    register = _register(study, stored.get("order"), given.register.instances)
    options = {name: study[name] for name in study.keys() - {"target", "targets"}}
    if SHARE in given.fingerprint.options:
        options[SHARE] = options.pop("max_evals")
        options |= stored.get("call") or {}
    fingerprint = dataclasses.replace(given.fingerprint, options=options)
    origin = {"old_format": version, "old_instances": len(register.instances)}

    found = Fingerprint(study).differences(Fingerprint(_old_options(plan)))
    if not found:
        found += _objective_differences(stored["objective"], plan, given.fingerprint)
    if not (found or register.difference(given.register) or plan.study.trust_objective):
        begun = _at_stored_settings(plan, _register(study, None, []), given.register)
        found += _code_differences(stored.get("code"), begun, plan)
    return Header(fingerprint, register, origin), found


def _header_in(folder: Any) -> dict[str, Any]:
    """Whoever opens the checkpoint says what is wrong with one that cannot be read."""
    with contextlib.suppress(OSError, TypeError, ValueError):
        return header.read(Path(folder, header.NAME).expanduser())
    return {}


def _register(study: dict[str, Any], order: list[int] | None, instances: list[str]) -> Register:
    swept = as_table(dict(study["sweep"]), study["sweep dimensions"] == ["config"])
    if order is not None:  # the sweep has grown
        swept = {name: [column[place] for place in order] for name, column in swept.items()}
    return Register(study["parameters"], swept, instances)


def _old_options(plan: Plan) -> dict[str, Any]:
    """Those that today's fingerprint has in another form."""
    study = plan.study
    problem = plan.study.problem
    changes = plan.context.changes
    limits = [(own.low, own.high) for own in plan.objective.function.constraints]
    optima = changes and changes.optima
    levels = study.instance_levels
    return {
        "instances": problem.instances and len(problem.instances),
        "random streams": list(study.streams) or None,
        "target": study.target if levels is None else None,
        "targets": list(study.targets),
        "the instances' targets": None if levels is None else list(map(str, levels.tolist())),
        "optima": None if optima is None else digest_of_data(np.asarray(optima, np.float32)),
        "data": None if is_built_in(problem) else digest_of_data((problem.args, limits)),
    }


def _objective_differences(old: dict[str, Any], plan: Plan, given: Fingerprint) -> list[Difference]:
    problem = plan.study.problem
    traced = plan.objective.traced
    if old["built_in"] and is_built_in(problem) and old["name"] != problem.label:
        words = f"the objective was {old['name']} and is now {problem.label}"
        return [Difference(Evidence.PROOF, words)]
    now = given.values[OBJECTIVE]
    values = old.get("values" if traced else "limits")
    before = Fingerprint(values={OBJECTIVE: dict.fromkeys(now, values) if values else {}})
    found = before.differences(Fingerprint(values={OBJECTIVE: now}))
    return found + [Difference(Evidence.PROOF, words) for words in _other_digests(old, plan)]


def _other_digests(old: dict[str, Any], plan: Plan) -> Iterator[str]:
    """They are compared only within one version, and format 1 has none."""
    problem = plan.study.problem
    traced = plan.objective.traced
    if traced is not None:
        is_comparable = old.get("numbers") and old["jax"] == jax.__version__
        if is_comparable and old["numbers"] != identity.reals(traced.jaxpr):
            yield "the data that the objective reads have changed"
    elif old.get("python") == sys.implementation.cache_tag:
        code = digest_of_code([problem.fn, [c.fn for c in plan.objective.function.constraints]])
        if old.get("host_code") not in (None, code):
            yield "the objective's code has changed"
        if old.get("objects") and digest_of_data(problem.args, deep=True) not in old["objects"]:
            yield "the objects in args hold other data"


def _at_stored_settings(plan: Plan, stored: Register, given: Register) -> Plan | None:
    """The old digests cover the parameters. It is `None` if the plan lacks some of the settings."""
    study = plan.study
    both = given.joined(stored)
    places = both.numbers_of(stored)[0].tolist()
    if places == list(range(study.sweep.count)):
        return plan
    if max(places) >= study.sweep.count:
        return None
    return Plan.of(dataclasses.replace(study, sweep=study.sweep.part(places)), plan.objective)


def _code_differences(
    old: dict[str, Any] | None, begun: Plan | None, plan: Plan
) -> list[Difference]:
    """Of the algorithm, `record` and `watch`. What cannot be compared brings a warning."""
    versions = [jax.__version__, provenance.source_digest()]
    traces = identity.traces_of_code(begun or plan)
    if isinstance(algorithm := plan.study.algorithm, External):
        versions = [sys.implementation.cache_tag]
        traces = {ALGORITHM: (digest_of_code([algorithm.fn]), True)}
    digests = {subject: digest for subject, (digest, _) in traces.items()}
    is_comparable = bool(begun and old and old.get("versions") == versions)
    before = digests if old is None else old["digests"]
    changed = before.keys() ^ digests.keys()
    changed |= {own for own in digests if is_comparable and before.get(own) != digests[own]}
    if digests and not (changed or is_comparable):
        subjects = " and ".join(subject.partition(",")[0] for subject in digests)
        checks.warn(
            f"the checkpoint {plan.study.checkpoint} resumes, but another version of jaxga or JAX "
            f"wrote it, so the code of {subjects} is not compared: if you have edited it since, "
            "choose another folder, and else pass trust_objective=True to silence this"
        )
    return [Difference(Evidence.EDIT, f"{subject} has changed") for subject in sorted(changed)]
