"""Compiles a function once for a device, and finds it again by a key, without tracing it."""

import collections
import contextlib
import functools
import gc
import re
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxga._jax.cache import fresh, store
from jaxga._jax.compat import compiler, config, conversions, listener, runtime
from jaxga._jax.compat.lowered import count_callbacks, digest, hidden_arguments
from jaxga._jax.compat.runtime import calling_cpu as calling_cpu

_MOST_IN_MEMORY = 256  # programs; enough for a comparison of every algorithm on a suite
_MOST_MAPPED = 0.6  # of the memory mappings that Linux allows, which leaves room to compile
# Every other setting of JAX is part of a key, including those that later versions add.
_SETTINGS_WITHOUT_EFFECT = re.compile(
    "log_compiles|logging_level|debug_log|explain_cache|traceback|compilation_cache"
    "|persistent_cache|transfer_guard|no_tracing|default_device"
)

_memory: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_compiling: dict[Hashable, threading.Lock] = {}
_lock = threading.Lock()


class Key(NamedTuple):
    """Identifies a function, given the shapes of its arguments."""

    words: str
    """A description that is the same in every process."""
    revision: Hashable = None
    """Set if it runs code that `words` does not identify, and new in each call by the user.

    The function is then lowered, and its program is looked up by a digest of that.
    """
    asks: bool = False
    """Whether it asks the thread's listener. A program with any other callback is not stored."""


class Executable:
    """A compiled function of pytrees. Its result may nest only lists, tuples and dicts."""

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
    """`fn` compiled for arguments like `args`, from memory or from disk if it is there.

    Without `wait` it is `None` while another thread compiles it.
    """
    place = device.id, device.device_kind, runtime.driver_version(device)
    asks = key.asks and listener.is_available()
    build = f"{place} {options} {donated} {asks}"
    words = described(f"{key.words} {build}", args)

    @functools.cache
    def traced_and_lowered() -> tuple[Any, Any]:
        with tracing(key):
            traced = _traced(fn, args, device, donated)
            return traced.jaxpr, traced.lower()

    def load_or_build(words: str) -> Executable:
        _make_room()
        if found := _loaded(words, asks, device):
            return found
        jaxpr, source = traced_and_lowered()
        tuning = compiler.gpu_options(jaxpr) if device.platform == "gpu" else {}
        return _built(words, asks, device, tuning | (options or {}), source)

    def by_digest() -> Executable | None:
        _, source = traced_and_lowered()
        code = digest(source)
        if code is None or count_callbacks(source.as_text()) != asks:
            return load_or_build(fresh.new_revision())
        exact = described(f"{code} {build}", ())
        return memoized((exact, device), lambda: load_or_build(exact), wait=True)

    make = by_digest if key.revision else lambda: load_or_build(words)
    return memoized((words, key.revision, device), make, wait)


def described(words: str, args: Any) -> str:
    """`words`, with the form of a function's arguments and the settings that it is traced in."""
    leaves, tree = jax.tree.flatten(args)
    shapes = [(leaf.shape, leaf.dtype.name) for leaf in leaves]
    settings = [item for item in config.all_settings().items() if _can_change_a_program(item[0])]
    return f"{words} {re.sub(' at 0x[0-9a-f]+', '', str(tree))} {shapes} {settings}"


@contextlib.contextmanager
def tracing(key: Key) -> Iterator[None]:
    """A block in which the key's function is traced as it is now, and under today's settings."""
    with fresh.tracing(described(str(key.revision), ())):
        if key.revision is None:
            yield
            return
        conversions.forget()  # the user's code may read NumPy arrays that have changed
        try:
            yield
        finally:
            conversions.forget()


def is_compiling() -> bool:
    """Whether any thread is compiling or loading a program."""
    return bool(_compiling)


def lowered(
    fn: Callable[..., Any], args: Sequence[Any], device: Any, donated: Sequence[int]
) -> Any:
    """`fn` lowered for the device, as a function of the leaves of `args`."""
    return _traced(fn, args, device, donated).lower()


def _traced(
    fn: Callable[..., Any], args: Sequence[Any], device: Any, donated: Sequence[int]
) -> Any:
    leaves, tree = jax.tree.flatten(tuple(args))
    owners = [index for index, arg in enumerate(args) for _ in jax.tree.leaves(arg)]
    there = runtime.sharding(device)
    return jax.jit(
        lambda *flat: fn(*jax.tree.unflatten(tree, flat)),
        keep_unused=True,
        donate_argnums=[place for place, owner in enumerate(owners) if owner in donated],
    ).trace(*(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there) for leaf in leaves))


def memoized(identity: Hashable, make: Callable[[], Any], wait: bool = True) -> Any:
    """The program of this identity, which one thread at a time may `make`."""
    with _compiling_lock(identity, wait) as may_go_on:
        found = (_memory.get(identity) or make()) if may_go_on else None
        if found is not None:
            with _lock:
                _memory[identity] = found
                _memory.move_to_end(identity)
                if len(_memory) > _MOST_IN_MEMORY:
                    _memory.popitem(last=False)
    return found


@contextlib.contextmanager
def _compiling_lock(identity: Hashable, wait: bool) -> Iterator[bool]:
    """Lets one thread at a time make a program. It gives whether this one may."""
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
    """Drop all programs if memory mappings run short. Each takes hundreds, and XLA would abort."""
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
    compiled = compiler.compiled(source, options)
    usage = compiled.memory_analysis()
    temp, argument, output, alias = (
        getattr(usage, f"{part}_size_in_bytes", 0)
        for part in ("temp", "argument", "output", "alias")
    )
    facts = {"result": _skeleton(source.out_info), "peak_bytes": temp + argument + output - alias}
    text = source.as_text()
    constants = hidden_arguments(source, text)
    if constants is None or count_callbacks(text) != asks:
        return Executable(runtime.through_jax(compiled), facts)
    if store.is_on() and (content := runtime.serialized(compiled, text, constants, device)):
        store.write(words, facts, content)
    return Executable(runtime.direct(compiled, constants, device), facts)


def _loaded(words: str, asks: bool, device: Any) -> Executable | None:
    entry = store.read(words)
    call = entry and runtime.loaded(entry[1], [listener.hear] * asks, device)
    return Executable(call, entry[0]) if entry and call else None


@functools.cache
def _can_change_a_program(setting: str) -> bool:
    return not _SETTINGS_WITHOUT_EFFECT.search(setting)


def _skeleton(tree: Any) -> Any:
    """The structure of a pytree in JSON's types, with 0 for each leaf."""
    if isinstance(tree, dict):
        return {name: _skeleton(item) for name, item in tree.items()}
    if isinstance(tree, tuple | list):
        return [_skeleton(item) for item in tree]
    return None if tree is None else 0
