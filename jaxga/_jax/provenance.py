"""Whether the jaxga that runs in this process is the one in its source files.

Only then can a name stand for its code in the key of a compiled program. The files may be upgraded
under a live process, and a module may be patched or reloaded.
"""

import functools
import hashlib
import operator
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_ROOT = Path(__file__).parents[1]

_namespaces: dict[str, tuple[Mapping[str, Any], dict[str, Any]]] = {}
"""Of each sealed module and class, with a copy from when it was imported."""
_functions: dict[FunctionType, CodeType] = {}


def source_digest() -> str | None:
    """A digest of the source files, or `None` if they have changed since `import jaxga`."""
    try:
        digest = _digest_of_files()
    except OSError:
        return None
    return digest if _STAMPS and _stamps() == _STAMPS else None


def seal(*packages: str) -> None:
    """Remember these modules and their submodules as they are, just after their import."""
    for name, module in list(sys.modules.items()):
        if module and name.startswith(packages):
            _seal_namespace(name, vars(module))
            for member, value in vars(module).items():
                if isinstance(value, type) and value.__module__ == name:
                    _seal_namespace(f"{name}:{member}", vars(value))


def is_unpatched() -> bool:
    """Whether every sealed module still has the functions, classes and constants that it had."""
    return all(fn.__code__ is code for fn, code in _functions.items()) and all(
        _is_unchanged(now, then) for now, then in _namespaces.values()
    )


def _seal_namespace(name: str, namespace: Mapping[str, Any]) -> None:
    if name in _namespaces:  # a reload, which counts as a patch
        return
    _namespaces[name] = namespace, dict(namespace)
    for value in namespace.values():
        while isinstance(value, FunctionType | staticmethod | classmethod):
            if isinstance(value, FunctionType):
                _functions.setdefault(value, value.__code__)
            value = getattr(value, "__wrapped__", None)


def _is_unchanged(now: Mapping[str, Any], then: dict[str, Any]) -> bool:
    if len(now) == len(then) and all(map(operator.is_, now.values(), then.values())):
        return True
    # Python adds entries of its own, such as `__warningregistry__` and submodules.
    return all(
        now.get(name) is then.get(name)
        for name in now.keys() | then.keys()
        if name in then or not (name.startswith("__") or isinstance(now[name], ModuleType))
    )


def _stamps() -> dict[str, tuple[int, int, int]]:
    """The size and the times of change of each source file."""
    stamps = {}
    for folder, subfolders, names in os.walk(_ROOT):
        subfolders[:] = set(subfolders) - {"__pycache__"}
        for path in (os.path.join(folder, n) for n in names if n.endswith((".py", ".h"))):
            try:
                status = os.stat(path)
            except OSError:
                return {}
            stamps[path] = status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return stamps


@functools.cache
def _digest_of_files() -> str:
    digest = hashlib.sha256()
    for path in sorted(_STAMPS):
        digest.update(Path(path).read_bytes())
    return digest.hexdigest()


_STAMPS = _stamps()
