"""Calls, stores and loads XLA's executables through jaxlib.

A direct call skips JAX's checks and transfers, which take longer than a small step. A stored
program brings the first answer of `find_optima` down to a third of its time. JAX's own cache would
not do: it is a setting of the whole process, and its key is known only after seconds of tracing.

The fallback is to compile in every process, and to call the program through JAX.
"""

import functools
import io
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._jax.compat import falls_back_to

Call = Callable[..., list[Any]]
"""A compiled program, from the leaves of its arguments to the leaves of its result."""

_ALIGNMENT = 64  # bytes; XLA copies an array that starts anywhere else


@functools.cache
@falls_back_to(lambda: jax.local_devices(backend="cpu")[0])
def calling_cpu() -> Any:
    """A CPU that computes in the thread that calls it. Waking another takes longer than a step."""
    from jaxlib import xla_client

    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    return client.local_devices()[0]


@falls_back_to(lambda device: "")
def driver_version(device: Any) -> str:
    """The version of what runs the device, such as CUDA. A stored program depends on it."""
    return device.client.platform_version


@falls_back_to(lambda: None)
def compiler_flags() -> bytes | None:
    """XLA's options as it has them. It reads `XLA_FLAGS` once, so the variable may mislead."""
    from jaxlib import xla_client

    options = xla_client.CompileOptions()
    _ = options.executable_build_options.debug_options  # reading them fills them in
    return options.SerializeAsString()


def sharding(device: Any) -> Any:
    """The sharding that puts a whole array on one device."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


def through_jax(compiled: Any, *_: Any) -> Call:
    """The documented way to call a program. It keeps its precision, whatever the caller's is."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def call(*leaves: Any) -> list[Any]:
        with jax.enable_x64(x64):
            return jax.tree.leaves(compiled(*leaves))

    return call


@falls_back_to(through_jax)
def direct(compiled: Any, constants: list[np.ndarray], device: Any) -> Call:
    """The quick way to call a program. It must have no callbacks but the listener's."""
    return _direct(compiled.runtime_executable(), constants, device)


@falls_back_to(lambda array, device: (array, array))
def shared(array: np.ndarray, device: Any) -> tuple[np.ndarray, Any]:
    """A copy of `array` to write to, and an argument for programs that has the same memory.

    Placing a point takes as long as evaluating a cheap function at it. No program that takes the
    argument may be running while the copy is written to.
    """
    spare = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    start = -spare.ctypes.data % _ALIGNMENT
    copy = spare[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    with jax.enable_x64(True):
        argument = jax.device_put(copy, device, may_alias=True)
    return copy, argument if argument.unsafe_buffer_pointer() == copy.ctypes.data else copy


@falls_back_to(lambda *_: None)
def serialized(compiled: Any, text: str, constants: list[np.ndarray], device: Any) -> bytes | None:
    """The program and its hidden arguments for `loaded`, or `None` if they cannot be stored."""
    code = device.client.serialize_executable(compiled.runtime_executable())
    content = io.BytesIO()
    needs_lapack = np.array("@lapack_" in text)
    arrays = np.frombuffer(code, np.uint8), needs_lapack, *constants
    np.savez(content, *arrays, allow_pickle=False)
    return content.getvalue()


@falls_back_to(lambda *_: None)
def loaded(content: bytes, callbacks: Sequence[Any], device: Any) -> Call | None:
    """A `serialized` program with these callbacks, or `None` if it cannot be loaded."""
    code, needs_lapack, *constants = np.load(io.BytesIO(content), allow_pickle=False).values()
    if needs_lapack:  # JAX links to it only when it lowers a call
        matrix = jax.ShapeDtypeStruct((1, 1), np.float32, sharding=sharding(device))
        jax.jit(jnp.linalg.cholesky).lower(matrix)
    return _direct(_deserialized(code.tobytes(), callbacks, device), constants, device)


def _deserialized(code: bytes, callbacks: Sequence[Any], device: Any) -> Any:
    from jaxlib import xla_client

    devices = xla_client.DeviceList((device,))
    return device.client.deserialize_executable(code, devices, None, list(callbacks))


def _direct(code: Any, constants: list[np.ndarray], device: Any) -> Call:
    from jaxlib import xla_client

    there = sharding(device)
    execute = code.execute

    def placed(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | np.generic):
            return leaf
        like = jax.core.ShapedArray(leaf.shape, leaf.dtype)
        return xla_client.batched_device_put(like, there, [leaf], [device], True, enable_x64=True)

    placed(np.zeros(1, np.float32))  # so that it fails while there is still a fallback
    hidden = [placed(constant) for constant in constants]
    return lambda *leaves: execute([*hidden, *map(placed, leaves)])
