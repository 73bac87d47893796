"""Compiles a function once for a device, and finds it again by a key, without tracing it.

On disk an executable has the form that JAX's own cache gives it. That cache is not used itself: it
is set up for the whole process, and its key is only known after tracing, which takes seconds.
"""

import collections
import contextlib
import functools
import gc
import io
import re
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlib import xla_client

from jaxga.cache import fresh, store
from jaxga.compat import conversions, listener
from jaxga.compat.lowered import count_callbacks, digest, hidden_arguments

_MOST_IN_MEMORY, _MOST_MAPPED = 256, 0.6
# Every other setting of JAX is part of a key, including those that later versions add.
_SETTINGS_WITHOUT_EFFECT = re.compile(
    "log_compiles|logging_level|debug_log|explain_cache|traceback|compilation_cache"
    "|persistent_cache|transfer_guard|no_tracing|default_device"
)

_memory: collections.OrderedDict[Hashable, "Executable"] = collections.OrderedDict()
_compiling: dict[Hashable, threading.Lock] = {}
_lock = threading.Lock()


class Key(NamedTuple):
    """What tells a function from all others, given the shapes of its arguments."""

    words: str
    """In any process."""
    revision: Hashable = None
    """Set if it runs code that the words do not identify, and equal only within one call.

    The function is then lowered, and its program is looked up by a digest of that.
    """
    asks: bool = False
    """Whether it asks the thread's listener. A program with any other callback is not stored."""


class Executable:
    """Takes and returns arrays in nested lists, tuples and dicts; in the result, no other nodes."""

    def __init__(self, call: Callable[..., Any], facts: dict[str, Any]) -> None:
        self._call = call
        self._tree: Any = jax.tree.structure(facts["result"])
        self.peak_bytes: int = facts["peak_bytes"]

    def __call__(self, *args: Any) -> Any:
        return self._tree.unflatten(self._call(*jax.tree.leaves(args)))


def executable(
    fn: Callable[..., Any],
    key: Key,
    args: Sequence[Any],
    device: Any,
    options: dict[str, Any] | None = None,
    donated: Sequence[int] = (),
    wait: bool = True,
) -> Executable | None:
    """`fn` for arguments like `args`. Without `wait`, `None` while another thread compiles it."""
    place = device.id, device.device_kind, device.client.platform_version
    build = f"{place} {options} {donated} {key.asks}"
    words = described(f"{key.words} {build}", args)

    @functools.cache
    def lower() -> Any:
        with tracing(key):
            return lowered(fn, args, device, donated)

    def obtained(words: str) -> Executable:
        _make_room()
        return _loaded(words, key.asks, device) or _built(words, key.asks, device, options, lower())

    def by_digest() -> Executable | None:
        if count_callbacks(lower().as_text()) != key.asks:  # the digest does not cover their code
            return obtained(fresh.new_revision())
        exact = described(f"{digest(lower())} {build}", ())
        return _remembered((exact, device), lambda: obtained(exact), wait=True)

    make = by_digest if key.revision else lambda: obtained(words)
    return _remembered((words, key.revision, device), make, wait)


def described(words: str, args: Any) -> str:
    """`words`, with the form of a function's arguments and the settings that it is traced in."""
    leaves, tree = jax.tree.flatten(args)
    shapes = [(leaf.shape, leaf.dtype.name) for leaf in leaves]
    settings = [item for item in jax.config.values.items() if _can_change_a_program(item[0])]
    return f"{words} {re.sub(' at 0x[0-9a-f]+', '', str(tree))} {shapes} {settings}"


@contextlib.contextmanager
def tracing(key: Key) -> Iterator[None]:
    """A block in which the key's function is traced as it is now, and under today's settings."""
    with fresh.tracing(described(str(key.revision), ())):
        if key.revision is None:
            yield
            return
        conversions.forget_all()  # the user's code may read NumPy arrays that have changed
        try:
            yield
        finally:
            conversions.forget_all()


def is_compiling() -> bool:
    return bool(_compiling)


def lowered(
    fn: Callable[..., Any], args: Sequence[Any], device: Any, donated: Sequence[int]
) -> Any:
    """`fn` as a function of the leaves of `args`."""
    leaves, tree = jax.tree.flatten(tuple(args))
    owners = [index for index, arg in enumerate(args) for _ in jax.tree.leaves(arg)]
    there = _sharding(device)
    return jax.jit(
        lambda *flat: fn(*jax.tree.unflatten(tree, flat)),
        keep_unused=True,
        donate_argnums=[place for place, owner in enumerate(owners) if owner in donated],
    ).lower(*(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there) for leaf in leaves))


@functools.cache
def calling_cpu() -> Any:
    """A CPU that computes in the thread that calls it. Waking another takes longer than a step."""
    try:
        client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
        return client.local_devices()[0]
    except (AttributeError, TypeError):  # another jaxlib
        return jax.local_devices(backend="cpu")[0]


def _remembered(
    identity: Hashable, make: Callable[[], Executable | None], wait: bool
) -> Executable | None:
    with _alone(identity, wait) as may_go_on:
        found = (_memory.get(identity) or make()) if may_go_on else None
        if found is not None:
            with _lock:
                _memory[identity] = found
                _memory.move_to_end(identity)
                if len(_memory) > _MOST_IN_MEMORY:
                    _memory.popitem(last=False)
    return found


@contextlib.contextmanager
def _alone(identity: Hashable, wait: bool) -> Iterator[bool]:
    with _lock:
        is_ready = identity in _memory
        lock = threading.Lock() if is_ready else _compiling.setdefault(identity, threading.Lock())
    if not lock.acquire(wait):
        yield False
        return
    try:
        yield True
    finally:
        with _lock:
            _compiling.pop(identity, None)
        lock.release()


def _make_room() -> None:
    """A program takes hundreds of memory mappings, and XLA aborts when Linux allows no more."""
    if _share_of_mappings() > _MOST_MAPPED:
        with _lock:
            _memory.clear()
        jax.clear_caches()  # they hold on to whatever JAX has compiled
        gc.collect()


def _share_of_mappings() -> float:
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    return 0


def _built(words: str, asks: bool, device: Any, options: Any, source: Any) -> Executable:
    """Compile a lowered function, and store it under `words` if it can be loaded again."""
    compiled, text, found = _compiled(source, dict(options or {})), source.as_text(), None
    usage = compiled.memory_analysis()
    sizes = [
        getattr(usage, f"{part}_size_in_bytes", 0)
        for part in ("temp", "argument", "output", "alias")
    ]
    facts = {
        "result": _skeleton(source.out_info),
        "peak_bytes": sum(sizes[:3]) - sizes[3],
        "needs_lapack": "@lapack_" in text,
    }
    constants = hidden_arguments(source)
    if constants is not None and count_callbacks(text) == asks:
        with contextlib.suppress(Exception):  # jaxlib may change, and a device may store nothing
            code = compiled.runtime_executable()
            found = Executable(_direct(code, constants, device), facts)
            if store.is_on():
                content, stored = io.BytesIO(), device.client.serialize_executable(code)
                np.savez(content, np.frombuffer(stored, np.uint8), *constants, allow_pickle=False)
                store.write(words, facts, content.getvalue())
    return found or Executable(lambda *leaves: jax.tree.leaves(compiled(*leaves)), facts)


def _compiled(code: Any, options: dict[str, Any]) -> Any:
    """Options only tune, so one that this XLA does not know is left out."""
    while True:
        try:
            return code.compile(options or None)
        except (jax.errors.JaxRuntimeError, ValueError, TypeError) as error:
            unknown = [name for name in options if name in str(error)]
            if not unknown:
                raise
            del options[max(unknown, key=len)]


def _loaded(words: str, asks: bool, device: Any) -> Executable | None:
    entry = store.read(words)
    if entry is None:
        return None
    facts, content = entry
    try:
        if facts["needs_lapack"]:  # JAX links to it only when it lowers a call
            matrix = jax.ShapeDtypeStruct((1, 1), np.float32, sharding=_sharding(device))
            jax.jit(jnp.linalg.cholesky).lower(matrix)
        stored, *constants = np.load(io.BytesIO(content), allow_pickle=False).values()
        code = device.client.deserialize_executable(
            stored.tobytes(), xla_client.DeviceList((device,)), None, [listener.hear] * asks
        )
        return Executable(_direct(code, constants, device), facts)
    except Exception:  # these calls may change with jaxlib, and then it compiles
        return None


def _direct(code: Any, constants: list[np.ndarray], device: Any) -> Callable[..., Any]:
    """Calls it without JAX's checks and transfers, which take longer than a small step."""
    there, execute = _sharding(device), code.execute

    def placed(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | np.generic):
            return leaf
        like = jax.core.ShapedArray(leaf.shape, leaf.dtype)
        return xla_client.batched_device_put(like, there, [leaf], [device], True, enable_x64=True)

    placed(np.zeros(1, np.float32))  # if this is to fail, then now
    hidden = [placed(constant) for constant in constants]
    return lambda *leaves: execute([*hidden, *map(placed, leaves)])


def _sharding(device: Any) -> Any:
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


@functools.cache
def _can_change_a_program(setting: str) -> bool:
    return not _SETTINGS_WITHOUT_EFFECT.search(setting)


def _skeleton(tree: Any) -> Any:
    """Its structure in JSON's types."""
    if isinstance(tree, dict):
        return {name: _skeleton(item) for name, item in tree.items()}
    return (
        [_skeleton(item) for item in tree]
        if isinstance(tree, tuple | list)
        else None
        if tree is None
        else 0
    )
