"""How a checkpoint recognises a user's algorithm, schedule, `record` and `watch`."""

import functools
import sys
from typing import Any

import jax

from jaxga import provenance
from jaxga.algorithms import External
from jaxga.cache.executables import Key, tracing
from jaxga.engine.plan import users_code
from jaxga.engine.plan.plan import Plan, one_run
from jaxga.objective.digests import digest_of_code, digest_of_data
from jaxga.target import compiling_for

_ALGORITHM = "the algorithm, or a function given as a parameter"
_PARTS = _ALGORITHM, "record", "watch"


def of(plan: Plan) -> dict[str, Any]:
    """In JSON's types. There are no digests if the study runs jaxga's own code alone."""
    if isinstance(algorithm := plan.study.algorithm, External):
        digests = {_ALGORITHM: digest_of_code([algorithm.fn])}
        return {"digests": digests, "versions": [sys.implementation.cache_tag], "is_complete": True}
    calls: dict[str, list[users_code.Call]] = {part: [] for part in _PARTS}
    own = [group for group in plan.groups if not users_code.is_known_by_name(group.algorithms)]
    if not (own or plan.groups[0].observers):
        return {"digests": {}}
    context, digests, is_complete = plan.context._replace(data=()), {}, True
    with plan.scope(), compiling_for(False), tracing(Key("", plan.study.revision)):
        for group in own:
            steps, run = group.program.steps, one_run(group.algorithms)
            calls[_ALGORITHM] += users_code.step_calls(steps, context, run).values()
        for part, code in (item for group in plan.groups for item in group.observers.items()):
            calls[part].append((functools.partial(code.apply, code.data), code.inputs))
        for part in (part for part in calls if calls[part]):
            digests[part], is_covered = users_code.fingerprint(calls[part])
            is_complete &= is_covered
    if own:  # `for_budget` may have set them
        parameters = jax.tree.leaves([group.algorithms for group in own])
        digests[_ALGORITHM] += digest_of_data(parameters)
    versions = [jax.__version__, provenance.source_digest()]
    return {"digests": digests, "versions": versions, "is_complete": is_complete}


def difference(old: dict[str, Any] | None, new: dict[str, Any]) -> str | None:
    """In words, which of the user's code is known to have changed."""
    for part in _PARTS if old else ():
        assert old is not None
        before, now = old["digests"].get(part), new["digests"].get(part)
        if before != now and (None in (before, now) or _are_comparable(old, new)):
            return f"{part} has changed (pass trust_objective=True if it computes what it did)"
    return None


def doubt(old: dict[str, Any] | None, new: dict[str, Any]) -> str | None:
    """In words, why a change of the user's code could have gone unnoticed."""
    if not new["digests"]:
        return None
    what = " and ".join(part.partition(",")[0] for part in new["digests"])
    if old is None or not _are_comparable(old, new):
        return f"another version of jaxga or JAX wrote it, so the code of {what} is not compared"
    if not new["is_complete"]:
        return f"the code of the Python callbacks in {what} is not compared"
    return None


def _are_comparable(old: dict[str, Any], new: dict[str, Any]) -> bool:
    return old.get("versions") == new["versions"] and None not in new["versions"]
