"""Which devices a study runs on, and how much it may put on each."""

import functools
import os
from typing import Any

import jax
import numpy as np

from jaxga import checks
from jaxga._jax.target import default_device, layout_by_choice
from jaxga.engine.kernels.host import Host
from jaxga.engine.kernels.ir import Unsupported
from jaxga.engine.kernels.launcher import Device
from jaxga.engine.plan import memory

_USABLE_SHARE = 0.9  # of a device's memory; the rest is for fragmentation and the programs


@functools.cache
def cores() -> int:
    import loky

    return loky.cpu_count()  # which heeds affinity masks and container quotas


def local_devices() -> list[Any]:
    """The user's default device if there is one, and else all that this process has."""
    chosen = default_device()
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def for_kernels(device: Any) -> Device:
    """What runs kernels in place of one of JAX's devices, or else `Unsupported`."""
    if device.platform == "cpu" and layout_by_choice() == "kernel":
        return Host(cores())
    if "cuda" not in device.client.platform_version.lower():
        raise Unsupported(f"the device {device.device_kind} is no NVIDIA GPU")
    try:
        from jaxga.engine.kernels.cuda import gpu

        return gpu(device.local_hardware_id)
    except (ImportError, RuntimeError) as error:
        raise Unsupported(f'NVRTC is not ready ({error}): install jaxga with ".[cuda]"') from error


def require_dtype(device: Any, dtype: np.dtype) -> None:
    if dtype == np.float64 and device.platform not in ("cpu", "gpu", "cuda", "rocm"):
        raise ValueError(
            f"the device {device.device_kind} has no float64: pass dtype='float32', "
            "or run on the CPU with JAX_PLATFORMS=cpu"
        )


def room_on(device: Any) -> int:
    """The bytes that a study may use there."""
    given = os.environ.get("JAXGA_DEVICE_MEMORY", "").strip()
    if given:
        try:
            return int(checks.real("JAXGA_DEVICE_MEMORY", float(given), low=1))
        except ValueError:
            raise ValueError(
                f"JAXGA_DEVICE_MEMORY={given!r} is not a size: give a number of bytes, such as 16e9"
            ) from None
    usage = device.memory_stats() or {}
    if "bytes_limit" not in usage:
        return memory.total()
    return int(_USABLE_SHARE * usage["bytes_limit"])
