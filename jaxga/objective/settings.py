"""JAX's settings hold for one thread. This carries the caller's to other threads and processes."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Iterator
from typing import Any, Self

from jaxga._jax.compat import config
from jaxga._jax.compat.forks import require_unforked


@dataclasses.dataclass(frozen=True)
class Settings:
    """The values of JAX's settings at one moment."""

    values: dict[str, Any]
    """By the name of their `with` block in the `jax` module."""

    @classmethod
    def current(cls, x64: bool) -> Self:
        """This thread's, in a study's precision, and with full-precision products by default."""
        require_unforked()
        values = config.thread_settings()
        precision = values["default_matmul_precision"] or "highest"  # a GPU's default is TF32
        return cls(values | {"enable_x64": x64, "default_matmul_precision": precision})

    @property
    def checks_values(self) -> bool:
        """Whether the user wants JAX to raise where a NaN or an infinity arises."""
        return bool(self.values["debug_nans"] or self.values["debug_infs"])

    def for_engine(self) -> Self:
        """Without the checks that the engine would fail: it uses NaN and mixes types on purpose."""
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
        """Set them in the environment of a worker process, for its threads and its children."""
        for name in ("enable_x64", "default_matmul_precision", "debug_nans", "debug_infs"):
            os.environ[f"JAX_{name.upper()}"] = str(self.values[name])

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """A block in which they hold, unless this is a worker that has not imported JAX."""
        with contextlib.ExitStack() as stack:
            if "jax" in sys.modules:
                import jax

                for name, value in self.values.items():
                    if not config.is_set_to(setting := getattr(jax, name), value):
                        stack.enter_context(setting(value))
            yield
