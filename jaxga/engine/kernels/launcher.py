"""Launches a kernel on a device, whose memory it holds."""

import hashlib
import weakref
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from jaxga._jax.cache import store
from jaxga._jax.cache.executables import memoized
from jaxga.engine.kernels import records
from jaxga.engine.kernels.translation import Kernel

Launch = Callable[[int, Sequence[int]], None]
"""Makes so many calls, given the addresses of the kernel's arrays, and waits for their end."""


class Device(Protocol):
    """A GPU, or a CPU that stands in for one."""

    @property
    def compiler(self) -> str:
        """All that decides what `compile` gives, but for the kernel."""

    def compile(self, kernel: Kernel) -> bytes: ...
    def load(self, kernel: Kernel, binary: bytes) -> Launch: ...
    def free_bytes(self) -> int: ...
    def allocate(self, size: int) -> int: ...
    def free(self, address: int) -> None: ...
    def write(self, address: int, array: np.ndarray) -> None: ...
    def read(self, address: int, array: np.ndarray) -> None: ...


def identity(kernel: Kernel, device: Device) -> str:
    """Equal only for the same machine code with the same constants."""
    text = f"{device.compiler} {kernel.team} {kernel.shared} {kernel.source}"
    return hashlib.sha256(text.encode() + kernel.tables).hexdigest()


def compiled(kernel: Kernel, device: Device) -> Launch:
    """From memory or from disk, if it is there."""
    key = f"kernel {identity(kernel, device)}"

    def load() -> Launch:
        if entry := store.read(key):
            return device.load(kernel, entry[1])
        binary = device.compile(kernel)
        store.write(key, {}, binary)
        return device.load(kernel, binary)

    return memoized((key, repr(device)), load)


class Memory:
    """Room on a device for so many records. It is given back with this object."""

    def __init__(self, device: Device, dtype: np.dtype, count: int) -> None:
        self._device = device
        self._dtype = dtype
        self._count = count
        self.address = device.allocate(max(count * dtype.itemsize, 1))
        weakref.finalize(self, device.free, self.address).atexit = False

    @classmethod
    def holding(cls, device: Device, array: np.ndarray) -> "Memory":
        memory = cls(device, array.dtype, array.size)
        memory.write(array)
        return memory

    def write(self, array: np.ndarray) -> None:
        """To its first records."""
        assert array.dtype == self._dtype
        assert array.size <= self._count
        self._device.write(self.address, np.ascontiguousarray(array))

    def read(self, count: int) -> np.ndarray:
        """Its first records."""
        assert count <= self._count
        array = np.empty(count, self._dtype)
        self._device.read(self.address, array)
        return array


class Launcher:
    """Makes up to `most` calls of a kernel at a time, and holds their `results`."""

    def __init__(self, kernel: Kernel, device: Device, most: int) -> None:
        self._launch = compiled(kernel, device)
        self._rows = Memory(device, np.dtype(np.int32), most * len(kernel.arguments))
        self._tables = Memory.holding(device, np.frombuffer(kernel.tables, np.uint8))
        self._scratch = Memory(device, np.dtype(np.uint8), most * kernel.scratch)
        self.results = [Memory(device, records.record(own), most) for own in kernel.results]

    def __call__(self, arguments: Sequence[Memory], rows: Sequence[np.ndarray]) -> None:
        """`rows` has, for each argument, the record that each call reads."""
        table = np.column_stack(rows).astype(np.int32)
        self._rows.write(table)
        memories = self._rows, self._tables, *arguments, *self.results, self._scratch
        self._launch(len(table), [memory.address for memory in memories])
