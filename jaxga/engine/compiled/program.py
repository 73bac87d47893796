"""The functions that are compiled for a group of runs. To Python, lanes are arrays by name."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._jax import provenance
from jaxga._jax.cache.executables import Executable, Key, executable
from jaxga._jax.compat import listener
from jaxga._jax.compat.kernel import copied, one_kernel
from jaxga.engine.compiled import evaluation
from jaxga.engine.compiled.account import Batch
from jaxga.engine.compiled.lane import Arrays, Context, Lane, Run, by_path, like
from jaxga.engine.compiled.layout import Layout
from jaxga.engine.compiled.loop import Loop, Request
from jaxga.engine.compiled.steps import Steps
from jaxga.objective.tracing.traced import Traced

_MOST_PACKED = 2**13


@dataclasses.dataclass(frozen=True)
class Program:
    """`segment` contains the objective. The other functions leave its evaluation to a worker.

    They are called in every generation, where each array costs a microsecond. So they keep the
    lanes and their pending candidates packed in one array for each dtype.
    """

    steps: Steps
    layout: Layout
    key: Key
    """What tells the algorithm and the steps from others."""
    objective: Traced | None = None
    """That of `segment` and of the kernel."""

    def compiled(
        self, method: Callable[..., Any], args: tuple[Any, ...], device: Any, wait: bool = True
    ) -> Executable | None:
        """One of the methods below, such as `Program.segment`, for arguments like `args`."""
        is_step = method is Program.step
        key = self.key_of(f"{method.__name__} {self.layout}")._replace(asks=is_step)
        # An accelerator's lanes are large, and would otherwise be held twice.
        donated = (2,) if method is Program.segment and not self.layout.on_cpu else ()
        options = None
        if device.platform == "cpu":
            options = self.layout.compiler_options(is_step and self.layout.is_tiny)
        return executable(
            functools.partial(method, self), key, args, device, options, donated, wait
        )

    def key_of(self, words: str) -> Key:
        """The key of one of its functions, which these words tell from the others."""
        code = self.objective
        revision = self.key.revision or (code and code.revision)
        return Key(f"{words} {self.key.words} {code and code.key}", revision)

    def segment(self, context: Context, request: Request, lanes: Arrays) -> tuple[Any, ...]:
        """The lanes, and the other parts of the loop's `Reply`."""
        alike = context._replace(data=())
        _, _, lane = self._dry_run(alike, request.runs)
        loop = self._loop()
        rows = len(request.runs.seed)
        outputs = jax.eval_shape(loop.steps.outputs, alike, _one(request.runs), lane)
        blank = {name: jnp.zeros((rows, *out.shape), out.dtype) for name, out in outputs.items()}
        reply = loop.segment(context, request, like(lane, lanes), blank)
        return by_path(reply.lanes), *reply[1:]

    def first(self, context: Context, runs: Run) -> tuple[Array, ...]:
        """The first population's genes, their rows and their mask."""
        loop = self._loop()
        first = loop.over_lanes(loop.steps.first)(context, runs, jnp.ones(len(runs.seed), bool))
        return first.x, context.rows(first.x), first.mask

    def begin(
        self, context: Context, runs: Run, packed: Arrays, x: Array, evaluations: "Evaluations"
    ) -> Arrays:
        """Start the lanes that are ready, from their first population `x`."""
        loop = self._loop()
        (lanes, pending) = self._unpacked(context, runs, packed)

        def begun(
            context: Context, run: Run, old: Lane, x: Array, evaluations: Evaluations
        ) -> Lane:
            first = evaluations.of(
                Batch(x, evaluations.known, evaluations.known), 0 * old.account.evals
            )
            new = evaluations.counted(loop.steps.begin(context, run, first, evaluations.values))
            is_alone = self.layout.lanes == 1
            return (
                new
                if is_alone
                else jax.tree.map(functools.partial(jnp.where, evaluations.ready), new, old)
            )

        return _packed(loop.over_lanes(begun)(context, runs, lanes, x, evaluations), pending)

    def step(
        self, context: Context, runs: Run, packed: Arrays, evaluations: "Evaluations"
    ) -> tuple[Any, ...]:
        """Tell the lanes that are ready, and ask them all. The others ask the same again.

        It goes on for as long as the thread's listener gives the values of all the new candidates.
        """

        def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            packed, _, evaluations, _ = carry
            # XLA compiles two kernels side by side, and one may be plain where the other is not.
            packed = self._kernel(self._told, context, runs, packed, evaluations)
            running, question, packed = self._kernel(self._asked, context, runs, packed)
            wanted, tree = jax.tree.flatten((evaluations.values, evaluations.failed))
            *answer, is_answered = listener.ask(question, wanted)
            values, failed = jax.tree.unflatten(tree, answer)
            return (
                packed,
                question,
                Evaluations(values, question.mask, failed, running),
                is_answered,
            )

        _, asked = jax.eval_shape(self._unpacked, context, runs, packed)
        counts = jnp.zeros((self.layout.lanes, 3), int)
        blank = _Question(jnp.zeros_like(asked.x), jnp.zeros_like(asked.mask), counts)
        start = packed, blank, evaluations, jnp.array(True)
        start = one_kernel(copied, start) if self.layout.is_tiny else start
        end = jax.lax.while_loop(lambda carry: carry[3], turn, start)
        return end[0], *end[1]

    def outputs(self, context: Context, runs: Run, packed: Arrays) -> Arrays:
        loop = self._loop()
        return loop.over_lanes(loop.steps.outputs)(
            context, runs, self._unpacked(context, runs, packed)[0]
        )

    def _kernel(self, fn: Callable[..., Any], *args: Any) -> Any:
        return one_kernel(fn, *args) if self.layout.is_tiny else fn(*args)

    def _told(
        self, context: Context, runs: Run, packed: Arrays, evaluations: "Evaluations"
    ) -> Arrays:
        loop = self._loop()
        (lanes, pending) = self._unpacked(context, runs, packed)

        def told(
            context: Context, run: Run, old: Lane, batch: Batch, evaluations: Evaluations
        ) -> Lane:
            waits = ~evaluations.ready
            batch = evaluations.of(batch, old.account.evals)
            new = loop.steps.tell(context, run, old.paused(waits), batch, evaluations.values)
            return evaluations.counted(new).resumed(waits, old)

        return _packed(loop.over_lanes(told)(context, runs, lanes, pending, evaluations), pending)

    def _asked(
        self, context: Context, runs: Run, packed: Arrays
    ) -> tuple[Array, "_Question", Arrays]:
        loop = self._loop()
        (lanes, _) = self._unpacked(context, runs, packed)
        asked = loop.over_lanes(loop.steps.ask)(context, runs, lanes)._replace(all_exist=None)
        account = lanes.account
        generations = lanes.next_generation(context.space) - 1  # to which the worker adds 1
        counts = jnp.stack([account.status, generations, account.evals], axis=-1)
        question = _Question(context.rows(asked.x), asked.mask, counts)
        # `one_kernel` needs a first result that is new, which the rows need not be.
        return account.running, question, _packed(lanes, asked)

    def _loop(self) -> Loop:
        apply: Any = self.objective and self.objective.apply
        evaluate = functools.partial(evaluation.evaluate, apply, self.layout)
        return Loop(evaluate, self.layout, self.steps)

    def _dry_run(self, context: Context, runs: Run) -> tuple[Batch, Batch, Lane]:
        return self.steps.dry_run(jax.tree.map(_shape, context), _one(runs))

    def _unpacked(self, context: Context, runs: Run, packed: Arrays) -> tuple[Lane, Batch]:
        _, asked, lane = self._dry_run(context, runs)
        asked = asked._replace(all_exist=None)
        arrays = unpack(packed, by_path(lane) | by_path(asked))
        return like(lane, arrays), like(asked, arrays)


class _Question(NamedTuple):
    rows: Array
    mask: Array
    counts: Array
    """Each lane's status, generations and evaluations."""


class Evaluations(NamedTuple):
    """What a worker has found out about each lane's candidates."""

    values: Any
    known: Any
    """Which of the values are there."""
    failed: Any
    """Which of those stand for a failure, if failures are counted."""
    ready: Any
    """Whether the lane is to take them now."""

    def of(self, batch: Batch, evals: Array) -> Batch:
        mask = batch.mask & self.known & self.ready
        return batch._replace(mask=mask, ordinal=evals + mask.cumsum(dtype=evals.dtype))

    def counted(self, lane: Lane) -> Lane:
        if lane.failures is None:
            return lane
        count = jnp.sum(self.failed & self.known & self.ready, dtype=lane.failures.dtype)
        return lane._replace(failures=lane.failures + count)


def pack(arrays: Arrays, concatenate: Callable[..., Any]) -> Arrays:
    """Arrays with a row for each lane. All but the large ones go side by side, by dtype."""
    kinds: dict[str, list[Any]] = {}
    for name in sorted(arrays):
        array = arrays[name]
        size = math.prod(arrays[name].shape[1:])
        kinds.setdefault(_kind(name, size, array.dtype), []).append(array.reshape(len(array), size))
    return {kind: concatenate(parts, axis=1) for kind, parts in kinds.items()}


def unpack(packed: Arrays, shapes: Arrays) -> Arrays:
    """The inverse of `pack`, given the shapes for one lane."""
    arrays = {}
    starts = dict.fromkeys(packed, 0)
    for name in sorted(shapes):
        shape = shapes[name].shape
        kind = _kind(name, math.prod(shape), shapes[name].dtype)
        start = starts[kind]
        starts[kind] = starts[kind] + math.prod(shape)
        arrays[name] = packed[kind][:, start : starts[kind]].reshape(len(packed[kind]), *shape)
    return arrays


def _kind(name: str, size: int, dtype: Any) -> str:
    return dtype.name if size <= _MOST_PACKED else name


def _packed(lanes: Lane, pending: Batch) -> Arrays:
    return pack(by_path(lanes) | by_path(pending), jnp.concatenate)


def _shape(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _one(rows: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)


provenance.seal("jaxga.engine.compiled", "jaxga._jax.compat.kernel")
