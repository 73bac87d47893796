"""Checks that a new kernel gives its points the values that XLA gives them on a CPU.

A few runs take a single generation. Their best points are then still ordinary ones, and not yet on
an edge of the objective, where rounding decides the value.
"""

import numpy as np

from jaxga._jax.cache import store
from jaxga._jax.cache.executables import calling_cpu
from jaxga.engine.compiled.lane import Arrays, by_path
from jaxga.engine.compiled.whole_run import Turn
from jaxga.engine.kernels import records
from jaxga.engine.kernels.launcher import Device, Launcher, Memory, identity
from jaxga.engine.kernels.translation import Kernel
from jaxga.engine.plan.plan import Group, Plan
from jaxga.objective.points import Tags
from jaxga.objective.tracing.evaluators import InBlocks

_RUNS = 5
# These allow for parts in float32, even in a study in float64.
_NUDGES = np.array([0, -1e-6, 1e-6])
_TOLERANCE = 1e-4
_SENSITIVITIES = 16  # a value may differ by so many times what a nudge of its point does to it

_passed: set[str] = set()


def has_passed(plan: Plan, kernel: Kernel, device: Device) -> bool:
    words = _words(plan, kernel, device)
    if words not in _passed and store.read(words):
        _passed.add(words)
    return words in _passed


def reference(plan: Plan) -> InBlocks:
    assert plan.code is not None
    return InBlocks(plan.code, plan.objective.settings, len(_NUDGES), calling_cpu())


def require_passing(plan: Plan, group: Group, device: Device) -> None:
    """Raise an error if most runs' values are wrong. Each objective and kernel is tried once."""
    kernel = group.kernel
    assert kernel is not None
    if not has_passed(plan, kernel, device):
        _compare(plan, group, *_first_generation(plan, group, kernel, device))
        _passed.add(words := _words(plan, kernel, device))
        store.write(words, {})


def _words(plan: Plan, kernel: Kernel, device: Device) -> str:
    assert plan.objective.traced is not None
    return f"trial {identity(kernel, device)} {plan.objective.traced.key}"


def _first_generation(
    plan: Plan, group: Group, kernel: Kernel, device: Device
) -> tuple[Arrays, np.ndarray]:
    """The lanes of some runs on the first instance, and their seeds."""
    run = plan.inputs(group, np.repeat(plan.runs(group)[:1], _RUNS))
    run = run._replace(seed=run.seed + np.arange(_RUNS, dtype=np.uint32)[:, None])
    context, turn, lane = kernel.arguments
    arguments = [
        records.packed(by_path(plan.context), context),
        records.packed(by_path(Turn(run, True, 1)), turn, _RUNS),
        np.zeros(1, records.record(lane)),
    ]
    launcher = Launcher(kernel, device, _RUNS)
    zero = np.zeros(_RUNS, int)
    launcher([Memory.holding(device, own) for own in arguments], [zero, np.arange(_RUNS), zero])
    return records.unpacked(launcher.results[0].read(_RUNS)), run.seed


def _compare(plan: Plan, group: Group, lanes: Arrays, seeds: np.ndarray) -> None:
    context = plan.context
    problem = plan.study.problem
    evaluator = reference(plan)
    genes = lanes[".account.best_x"]
    rows = genes if context.coding is None else context.coding.rows(genes, np)
    found = context.sign * lanes.get(".best_values", lanes[".account.best_f"][:, None])[:, 0]
    wrong = []
    for row, value, seed, evals in zip(rows, found, seeds, lanes[".account.evals"], strict=True):
        # The value of a noisy or moving objective depends on which evaluation it was.
        count = evals if problem.noisy or problem.dynamic else 1
        ordinals = np.repeat(np.arange(count) + 1, len(_NUDGES))
        tags = Tags.blank(len(ordinals))._replace(
            generation=(ordinals > group.shapes.first_count).astype(int),
            seed=np.tile(seed, (len(ordinals), 1)),
            ordinal=ordinals,
        )
        nudged = np.tile(row * (1 + _NUDGES[:, None]), (count, 1))
        values = evaluator.values(nudged, tags)[:, 0].reshape(count, -1)
        with np.errstate(invalid="ignore", over="ignore"):
            slack = _TOLERANCE * abs(value) + _SENSITIVITIES * np.ptp(values, axis=1)
            differs = (abs(values[:, 0] - value) > slack) | np.isnan(values).all(axis=1)
        if np.isfinite(value) and differs.all():
            wrong.append(f"{value} at {row}, where XLA gives {values[0, 0]}")
    if len(wrong) > _RUNS // 2:
        raise RuntimeError(
            f"the kernel for {problem.label} gives {wrong[0]}. That is a fault of jaxga: "
            "please report it, and set JAXGA_LAYOUT=accelerator to use XLA meanwhile"
        )
