"""Upgrades the files of earlier formats as they are read.

A `study.json` before format 4 has no fingerprint. The runs in flight of such a checkpoint, and of
an `Optimizer` before format 3, have other names for some of their arrays.
"""

import dataclasses
import itertools
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxga import checks
from jaxga._jax import provenance
from jaxga.algorithms import External
from jaxga.engine.compiled.lane import Arrays
from jaxga.engine.plan.plan import Plan
from jaxga.engine.results import identity
from jaxga.engine.results.fingerprint import ALGORITHM, OBJECTIVE, Difference, Evidence, Fingerprint
from jaxga.engine.results.header import SHARE, Header
from jaxga.engine.results.register import Register, as_table
from jaxga.objective.digests import digest_of_code, digest_of_data
from jaxga.problem.problem import is_built_in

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
_ADDED_LATER = (".state.agreeing",)  # counts, which begin at 0 in the runs that lack them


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


def with_instances(labels: Arrays, header: Header) -> Arrays:
    """Before format 4, a file counted a setting once for each instance."""
    if "instance" in labels:
        return labels
    setting, instance = np.divmod(labels["setting"], header.old_instances or 1)
    return labels | {"setting": setting, "instance": instance}


def upgraded_header(
    stored: dict[str, Any], plan: Plan, given: Header
) -> tuple[Header, list[Difference]]:
    """The header in today's form, and the differences that only its old digests show.

    Those digests are compared this once. The `given` fingerprint then takes their place.
    """
    study = dict.fromkeys([*_NEW_IN_FORMAT_2, *_NEW_IN_FORMAT_3]) | stored["study"]
    register = _register(study, stored.get("order"), given.register.instances)
    options = {name: study[name] for name in study.keys() - {"target", "targets"}}
    if SHARE in given.fingerprint.options:
        options[SHARE] = options.pop("max_evals")
        options |= stored.get("call") or {}
    fingerprint = dataclasses.replace(given.fingerprint, options=options)
    rules = stored["jaxga_checkpoint"] if stored["jaxga_checkpoint"] < 3 else None
    header = Header(fingerprint, register, rules, len(register.instances))

    found = Fingerprint(study).differences(Fingerprint(_old_options(plan)))
    if not found:
        found += _objective_differences(stored["objective"], plan, given.fingerprint)
    if not (found or register.difference(given.register) or plan.study.trust_objective):
        begun = _at_stored_settings(plan, _register(study, None, []), given.register)
        found += _code_differences(stored.get("code"), begun, plan)
    return header, found


def _register(study: dict[str, Any], order: list[int] | None, instances: list[str]) -> Register:
    swept = as_table(dict(study["sweep"]), study["sweep dimensions"] == ["config"])
    if order is not None:  # the sweep has grown
        swept = {name: [column[place] for place in order] for name, column in swept.items()}
    return Register(study["parameters"], swept, instances)


def _old_options(plan: Plan) -> dict[str, Any]:
    """Those that today's fingerprint has in another form."""
    study, problem, changes = plan.study, plan.study.problem, plan.context.changes
    limits = [(own.low, own.high) for own in plan.objective.function.constraints]
    optima, levels = changes and changes.optima, study.instance_levels
    return {
        "instances": problem.instances and len(problem.instances),
        "random streams": study.streams and list(study.streams),
        "target": study.target if levels is None else None,
        "targets": list(study.targets),
        "the instances' targets": None if levels is None else list(map(str, levels.tolist())),
        "optima": None if optima is None else digest_of_data(np.asarray(optima, np.float32)),
        "data": None if is_built_in(problem) else digest_of_data((problem.args, limits)),
    }


def _objective_differences(old: dict[str, Any], plan: Plan, given: Fingerprint) -> list[Difference]:
    problem, traced = plan.study.problem, plan.objective.traced
    if old["built_in"] and is_built_in(problem) and old["name"] != problem.label:
        words = f"the objective was {old['name']} and is now {problem.label}"
        return [Difference(Evidence.PROOF, words)]
    now, values = given.values[OBJECTIVE], old.get("values" if traced else "limits")
    before = Fingerprint(values={OBJECTIVE: dict.fromkeys(now, values) if values else {}})
    found = before.differences(Fingerprint(values={OBJECTIVE: now}))
    return found + [Difference(Evidence.PROOF, words) for words in _other_digests(old, plan)]


def _other_digests(old: dict[str, Any], plan: Plan) -> Iterator[str]:
    """They are compared only within one version, and format 1 has none."""
    problem, traced = plan.study.problem, plan.objective.traced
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
    study, both = plan.study, given.joined(stored)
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
