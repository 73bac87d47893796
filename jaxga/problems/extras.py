"""Packages that only some problems need."""

import importlib
from types import ModuleType


def require(package: str, extra: str, problem: str) -> ModuleType:
    """Import `package`, or say which of jaxga's extras brings it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"{problem} needs the package {package}, of the extra jaxga[{extra}]: "
            f"pip install {package}"
        ) from error
