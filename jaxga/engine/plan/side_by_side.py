"""A comparison on accelerators: one program for an algorithm on all problems of one form.

Each problem gets a fixed slice of that program's lanes, and only its objective differs. So a
generation launches the algorithm's kernels once for all of them, and needs no branch.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxga.cache.executables import described
from jaxga.engine.compiled.lane import Context
from jaxga.engine.compiled.layout import Layout
from jaxga.engine.compiled.loop import Request
from jaxga.engine.compiled.program import Program
from jaxga.engine.plan import devices, estimates
from jaxga.engine.plan.plan import IDLE, Group, Plan
from jaxga.engine.plan.shapes import size_of, zeros
from jaxga.target import for_accelerator, is_chosen

_MOST_PROBLEMS = 32  # in one program, which holds BBOB's 24 and bounds the time to compile
_MOST_BYTES = 2**24  # of an objective's data or scratch memory; a larger one fills a device alone


def with_devices(plans: Sequence[Plan]) -> list[Plan]:
    """The same plans, each on the devices that suit it, now that all of them are known."""
    placed = list(plans)
    if not for_accelerator():
        return placed
    cards, seconds = devices.local_devices(), {}
    for bundle in _bundles(plans):
        loads = _loads([plans[index] for index in bundle])
        if reason := None if is_chosen() else estimates.reason_for_cpu(loads, len(cards)):
            for index in bundle:
                placed[index] = plans[index].on_the_cpu(reason)
        else:
            seconds[bundle] = sum(load.accelerator_seconds() for load in loads)
    for bundle, own in _shared_out(seconds, cards).items():
        members = [plans[index] for index in bundle]
        costs = [plan.objective.traced.cost for plan in members if plan.objective.traced]
        for index in bundle:
            plan = plans[index].on_accelerators(own, costs)
            placed[index] = dataclasses.replace(plan, bundle=bundle[0])
    return placed


def segment(
    plans: Sequence[Plan], groups: Sequence[Group], chosen: Layout
) -> tuple[Program, tuple[Any, ...]]:
    """The program for a group of each plan, and arguments with no run in them."""
    if len(plans) == 1:
        return plans[0].segment(groups[0], chosen)
    lanes, zero = chosen.lanes * len(plans), np.int32(0)
    runs = plans[0].inputs(groups[0], np.full(lanes, IDLE))
    codes = tuple(plan.code for plan in plans if plan.code)
    program = dataclasses.replace(groups[0].program, layout=chosen, objectives=codes)
    context = joined([plan.context for plan in plans])
    request = Request(runs, zero, np.zeros(lanes, bool), zero, zero)
    return program, (context, request, zeros(groups[0].shapes.lane, lanes))


def joined(contexts: Sequence[Context]) -> Context:
    """One context with a row for each problem in every array, and each objective's own data."""
    bare = (context._replace(data=()) for context in contexts)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *bare)
    return stacked._replace(data=tuple(context.data for context in contexts))


def _bundles(plans: Sequence[Plan]) -> list[tuple[int, ...]]:
    """The indices of the plans that could run on an accelerator, by the program they can share."""
    families: dict[Any, list[int]] = defaultdict(list)
    for index, plan in enumerate(plans):
        code = plan.objective.traced
        if code is None or plan.objective.settings.checks_values or plan.study.is_external:
            continue
        is_small = max(size_of(code.data), code.cost.scratch) <= _MOST_BYTES
        is_known = code.callbacks is None and code.revision is None
        families[_form(plan) if is_small and is_known else index].append(index)
    return [
        tuple(family[start : start + _MOST_PROBLEMS])
        for family in families.values()
        for start in range(0, len(family), _MOST_PROBLEMS)
    ]


def _form(plan: Plan) -> Any:
    programs = [(g.program.key, jax.tree.structure(g.algorithms)) for g in plan.groups]
    sizes = [len(group.settings) for group in plan.groups]
    context = described("", plan.context._replace(data=()))
    return id(plan.study.algorithm), plan.study.shape, *programs, *sizes, context


def _loads(plans: Sequence[Plan]) -> list[estimates.Load]:
    work = [plan.objective.traced.cost.work for plan in plans if plan.objective.traced]
    longest = max(plans, key=lambda plan: int(plan.context.limits.max_evals))
    return [
        estimates.Load(longest.study, group.shapes, len(longest.runs(group)), work)
        for group in longest.groups
    ]


def _shared_out(seconds: dict[Any, float], cards: Sequence[Any]) -> dict[Any, list[Any]]:
    """Longest first, each piece of work takes its fair number of the least busy devices."""
    busy, total, places = np.zeros(len(cards)), sum(seconds.values()), {}
    for name in sorted(seconds, key=lambda name: -seconds[name]):
        count = max(round(len(cards) * seconds[name] / total), 1)
        own = np.sort(busy.argsort(kind="stable")[:count])
        busy[own] += seconds[name] / count
        places[name] = [cards[index] for index in own]
    return places
