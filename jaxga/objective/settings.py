"""JAX's settings hold for one thread. This carries the caller's to other threads and processes."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Iterator
from typing import Any, Self

from jaxga.compat.forks import require_unforked
from jaxga.compat.imports import after_each_import


@dataclasses.dataclass(frozen=True)
class Settings:
    values: dict[str, Any]
    """By the name of their `with` block in the `jax` module."""

    @classmethod
    def current(cls, x64: bool) -> Self:
        """The caller's, in a study's precision. Products are exact unless the caller chose so."""
        import jax

        require_unforked()
        kind = type(jax.enable_x64)
        values = {name: item.value for name, item in vars(jax).items() if isinstance(item, kind)}
        precision = values["default_matmul_precision"] or "highest"  # a GPU's default is TF32
        return cls(values | {"enable_x64": x64, "default_matmul_precision": precision})

    @property
    def checks_values(self) -> bool:
        """Whether the user wants JAX to raise where a NaN or an infinity arises."""
        return bool(self.values["debug_nans"] or self.values["debug_infs"])

    def for_engine(self) -> Self:
        """The engine computes with NaN and mixed types on purpose, and moves its own data."""
        guards = {
            name: "allow" for name, v in self.values.items() if v and "transfer_guard" in name
        }
        relaxed = {"numpy_rank_promotion": "allow", "numpy_dtype_promotion": "standard"}
        return type(self)(
            self.values | guards | relaxed | {"debug_nans": False, "debug_infs": False}
        )

    def for_process(self) -> Self:
        """Without what only this process understands, such as a device."""
        return type(self)({name: v for name, v in self.values.items() if type(v) in (bool, str)})

    def export(self) -> None:
        """For all threads of a process of our own, and for the programs that it starts."""
        for name in ("enable_x64", "default_matmul_precision", "debug_nans", "debug_infs"):
            os.environ[f"JAX_{name.upper()}"] = str(self.values[name])

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """In this thread. If JAX has not been imported, they hold from when the thread does so."""
        with contextlib.ExitStack() as stack:
            is_applied = False

            def apply() -> None:
                nonlocal is_applied
                if not is_applied and (jax := self._jax()):
                    is_applied = True
                    for name, value in self.values.items():
                        if (setting := getattr(jax, name)).value != value:
                            stack.enter_context(setting(value))

            apply()
            if not is_applied:
                stack.enter_context(after_each_import(apply))
            yield

    def _jax(self) -> Any:
        """The module, once its import has got as far as these settings."""
        jax = sys.modules.get("jax")
        is_loading = getattr(getattr(jax, "__spec__", None), "_initializing", False)
        return None if is_loading and not self.values.keys() <= vars(jax).keys() else jax
