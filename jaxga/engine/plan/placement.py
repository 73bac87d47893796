"""Chooses where the studies of a call run, and whether as kernels or through XLA."""

import dataclasses
from collections.abc import Callable, Sequence

import jax

from jaxga._jax.target import for_accelerator, is_chosen, wants_kernels
from jaxga.engine.compiled.whole_run import kernel_of
from jaxga.engine.kernels.flatten import flatten
from jaxga.engine.kernels.ir import Unsupported
from jaxga.engine.kernels.translation import Kernel
from jaxga.engine.plan import devices, forecast, lane_counts, sharing
from jaxga.engine.plan.plan import Group, Plan, one_run
from jaxga.engine.plan.shapes import size_of

# A run has a single multiprocessor in a kernel. With more than this, it needs a whole device.
_MOST_STATE = 2**20
_MOST_SCRATCH = 2**23
_MOST_PRIVATE = 2**15  # a GPU reserves this for every thread that it could hold
_MOST_DATA = 2**26


def placed(plans: Sequence[Plan]) -> list[Plan]:
    """The same plans, each on the devices that suit it. Those that can share a program do so."""
    if not for_accelerator():
        return _by_bundles(sharing.with_one_program, plans)
    cards = devices.local_devices()
    on_cards = [plan if _reason_for_python(plan) else plan.on_accelerators(cards) for plan in plans]
    return _by_bundles(_in_kernels if wants_kernels() else _through_xla, on_cards)


def _by_bundles(place: Callable[[list[Plan]], list[Plan]], plans: Sequence[Plan]) -> list[Plan]:
    found = list(plans)
    for bundle in sharing.bundles(plans):
        for index, plan in zip(bundle, place([plans[index] for index in bundle]), strict=True):
            found[index] = plan
    return found


def _through_xla(bundle: list[Plan]) -> list[Plan]:
    if reason := _reason_for_cpu(bundle, in_kernels=False):
        return _on_the_cpu(bundle, reason)
    return sharing.with_one_program(bundle)


def _in_kernels(bundle: list[Plan]) -> list[Plan]:
    """In kernels, or else through XLA with the reason."""
    try:
        if reason := _reason_for_python(bundle[0]):
            raise Unsupported(reason)
        for card in bundle[0].devices:
            devices.for_kernels(card)
        if reason := _reason_for_cpu(bundle, in_kernels=True):
            return _because("a CPU should be quicker", _on_the_cpu(bundle, reason))
        return _with_kernels(sharing.with_one_program(bundle))
    except Unsupported as reason:
        is_fit = [len(bundle) > 1 and _has_fit_objective(plan) for plan in bundle]
        if all(is_fit) or len(bundle) == 1:
            return _because(str(reason), _through_xla(bundle))
    # No objective keeps the others from their kernel.
    fit = [plan for plan, fits in zip(bundle, is_fit, strict=True) if fits]
    others = iter(_in_kernels(fit) if fit else ())
    pairs = zip(bundle, is_fit, strict=True)
    return [next(others) if fits else _in_kernels([plan])[0] for plan, fits in pairs]


def _with_kernels(bundle: list[Plan]) -> list[Plan]:
    first = bundle[0]
    if (size := size_of(first.context.data)) > _MOST_DATA:
        raise Unsupported(f"the objective reads {size:,} bytes, too many for one team of threads")
    kernels = [_kernel(first, group) for group in first.groups]

    def with_kernel(plan: Plan, group: Group, kernel: Kernel) -> Group:
        chosen = lane_counts.kernel_layout(group.shapes, plan.study.lanes, plan.count(group))
        program = dataclasses.replace(group.program, layout=chosen)
        return dataclasses.replace(group, program=program, kernel=kernel)

    def with_all(plan: Plan) -> Plan:
        pairs = zip(plan.groups, kernels, strict=True)
        return dataclasses.replace(plan, groups=[with_kernel(plan, *pair) for pair in pairs])

    return [with_all(plan) for plan in bundle]


def _kernel(plan: Plan, group: Group) -> Kernel:
    """What is recorded counts towards no limit, so that it never changes a run's engine."""
    shapes = group.shapes
    state = size_of([like for name, like in shapes.lane.items() if name.startswith(".state")])
    if (size := state + size_of(shapes.asked)) > _MOST_STATE:
        raise Unsupported(f"a run's state and candidates take {size:,} bytes, too many for a team")
    program = dataclasses.replace(group.program, objective=plan.code)
    with plan.scope():
        kernel = kernel_of(
            program, plan.context, one_run(group.algorithms), lane_counts.team_for(shapes)
        )
    if kernel.scratch > _MOST_SCRATCH + 2 * size_of(shapes.lane):
        raise Unsupported(f"a generation needs {kernel.scratch:,} bytes, too many for a team")
    if kernel.private > _MOST_PRIVATE:
        raise Unsupported(f"one point needs {kernel.private:,} bytes, too many for a thread")
    return kernel


def _has_fit_objective(plan: Plan) -> bool:
    code = plan.objective.traced
    assert code is not None
    try:
        with plan.scope():
            flatten(jax.make_jaxpr(code.apply)(code.data, *code.inputs))
    except Unsupported:
        return False
    return True


def _reason_for_python(plan: Plan) -> str | None:
    """Why Python must step its runs, on any device."""
    if plan.study.is_external:
        return "an External optimiser is ordinary Python"
    if plan.objective.traced is None:
        return "the objective runs as ordinary Python"
    return "JAX is to check for NaN or infinity" if plan.objective.settings.checks_values else None


def _reason_for_cpu(bundle: list[Plan], in_kernels: bool) -> str | None:
    if is_chosen() or bundle[0].is_stepwise:
        return None
    work = [plan.code.cost.work for plan in bundle if plan.code]
    longest = max(bundle, key=lambda plan: int(plan.context.limits.max_evals))
    return forecast.reason_for_cpu(longest.loads(work), len(longest.devices), in_kernels)


def _on_the_cpu(bundle: list[Plan], reason: str) -> list[Plan]:
    return _by_bundles(sharing.with_one_program, [plan.on_the_cpu(reason) for plan in bundle])


def _because(reason: str, plans: list[Plan]) -> list[Plan]:
    return [dataclasses.replace(plan, reason_for_xla=reason) for plan in plans]
