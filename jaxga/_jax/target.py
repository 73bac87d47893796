"""The one place that decides whether a program is for a CPU or for an accelerator."""

import os
from contextlib import AbstractContextManager
from typing import Any

import jax

from jaxga._jax.trace_contexts import is_for_accelerator


def default_device() -> Any:
    """The device or the platform that the user has set with `jax.default_device`, or `None`."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def layout_by_choice() -> str:
    """What the user has set in `JAXGA_LAYOUT`, if anything."""
    layout = os.environ.get("JAXGA_LAYOUT", "")
    if layout not in ("", "accelerator", "kernel"):
        raise ValueError(
            f"JAXGA_LAYOUT={layout!r} is not a layout: set it to 'kernel' for generated kernels "
            "or to 'accelerator' for XLA's programs of an accelerator, on any device, or unset it"
        )
    return layout


def is_chosen() -> bool:
    """Whether the user has chosen the device or the layout, so that the planner must not."""
    return default_device() is not None or bool(layout_by_choice())


def for_accelerator() -> bool:
    """Whether the program that is being traced is for an accelerator, as a kernel or for XLA."""
    if is_for_accelerator.value is not None:
        return is_for_accelerator.value
    device = default_device() or jax.default_backend()
    return bool(layout_by_choice()) or getattr(device, "platform", device) != "cpu"


def wants_kernels() -> bool:
    return for_accelerator() and layout_by_choice() != "accelerator"


def compiling_for(accelerator: bool) -> AbstractContextManager[None]:
    """A block in which `for_accelerator` gives this, whatever the device and the environment."""
    return is_for_accelerator(bool(accelerator))
