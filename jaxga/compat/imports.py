"""Notices when a thread imports a module, without importing it or changing the environment."""

import builtins
import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

_callbacks: dict[int, Callable[[], None]] = {}
_lock = threading.Lock()
_hooks: list[tuple[Any, Any]] = []  # ours while it is installed, and the function that it wraps


@contextlib.contextmanager
def after_each_import(callback: Callable[[], None]) -> Iterator[None]:
    """Call back after each import statement of this thread.

    A finder on `sys.meta_path` would miss a module that another thread has loaded meanwhile.
    """
    with _lock:
        if not _hooks:
            _hooks.append((_wrapped(builtins.__import__), builtins.__import__))
            builtins.__import__ = _hooks[0][0]
        _callbacks[threading.get_ident()] = callback
    try:
        yield
    finally:
        with _lock:
            _callbacks.pop(threading.get_ident(), None)
            if _hooks and not _callbacks:
                hook, original = _hooks.pop()
                if builtins.__import__ is hook:
                    builtins.__import__ = original


def is_loading(module: Any) -> bool:
    """Whether its import may still be under way. If Python does not say, it may."""
    return getattr(module.__spec__, "_initializing", True)


def _wrapped(original: Callable[..., Any]) -> Callable[..., Any]:
    def hook(*args: Any, **kwargs: Any) -> Any:
        module = original(*args, **kwargs)
        if callback := _callbacks.get(threading.get_ident()):
            callback()
        return module

    return hook
