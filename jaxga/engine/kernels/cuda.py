"""An NVIDIA GPU, through NVRTC and the driver's own interface."""

import contextlib
import ctypes
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from cuda.bindings import driver, nvrtc

from jaxga.engine.kernels.allocation import teams_per_block
from jaxga.engine.kernels.launcher import Launch
from jaxga.engine.kernels.translation import Kernel

# A fused multiply-add would round as the text happens to be arranged, and so differently in a study
# that records more.
_OPTIONS = "--std=c++17", "--fmad=false", "--disable-warnings", "--ptxas-options=--verbose"


def cubin(kernel: Kernel, architecture: int) -> tuple[bytes, str]:
    """Machine code for an architecture such as 90, and the compiler's report. It needs no GPU."""
    source = f"constexpr int TEAM = {kernel.team}, SHARED = {kernel.shared};\n{kernel.source}"
    program = _checked(nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], []))
    try:
        options = [word.encode() for word in (f"--gpu-architecture=sm_{architecture}", *_OPTIONS)]
        (failure,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = bytearray(_checked(nvrtc.nvrtcGetProgramLogSize(program)))
        _checked(nvrtc.nvrtcGetProgramLog(program, log))
        report = log.decode(errors="replace").rstrip("\0")
        if failure:
            raise RuntimeError(
                f"NVRTC cannot compile this kernel: {report[:1000]}\n"
                "Please report that, and set JAXGA_LAYOUT=accelerator to use XLA meanwhile"
            )
        binary = bytearray(_checked(nvrtc.nvrtcGetCUBINSize(program)))
        _checked(nvrtc.nvrtcGetCUBIN(program, binary))
        return bytes(binary), report
    finally:
        nvrtc.nvrtcDestroyProgram(program)


class Gpu:
    """It shares JAX's context on the device, and takes its memory from what JAX has left."""

    def __init__(self, ordinal: int) -> None:
        self._ordinal = ordinal
        _checked(driver.cuInit(0))
        device = _checked(driver.cuDeviceGet(ordinal))
        names = driver.CUdevice_attribute
        major, minor = (
            _checked(driver.cuDeviceGetAttribute(name, device))
            for name in (
                names.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR,
                names.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR,
            )
        )
        self._architecture = 10 * major + minor
        version = nvrtc.nvrtcVersion()[1:]
        if self._architecture not in _checked(nvrtc.nvrtcGetSupportedArchs()):
            raise RuntimeError(f"NVRTC {version[0]} does not know sm_{self._architecture}")
        if _checked(driver.cuDriverGetVersion()) // 1000 < version[0]:
            raise RuntimeError(f"the driver is too old for NVRTC {version[0]}")
        self.compiler = f"NVRTC {version} sm_{self._architecture} {_OPTIONS}"
        self._context = _checked(driver.cuDevicePrimaryCtxRetain(device))

    def __repr__(self) -> str:
        return f"Gpu({self._ordinal})"

    def compile(self, kernel: Kernel) -> bytes:
        return cubin(kernel, self._architecture)[0]

    def load(self, kernel: Kernel, binary: bytes) -> Launch:
        teams = teams_per_block(kernel.team)
        limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
        with self._current():
            module = _checked(driver.cuModuleLoadData(binary))
            function = _checked(driver.cuModuleGetFunction(module, b"calls"))
            _checked(driver.cuFuncSetAttribute(function, limit, teams * kernel.shared))

        def launch(count: int, addresses: Sequence[int]) -> None:
            grid = (-(-count // teams), 1, 1)
            block = (teams * kernel.team, 1, 1)
            parameters = (count, *addresses), (ctypes.c_int, *[ctypes.c_void_p] * len(addresses))
            shared = teams * kernel.shared
            stream = 0
            with self._current():
                _checked(
                    driver.cuLaunchKernel(function, *grid, *block, shared, stream, parameters, 0)
                )
                _checked(driver.cuStreamSynchronize(stream))

        return launch

    def free_bytes(self) -> int:
        with self._current():
            return _checked(driver.cuMemGetInfo())

    def allocate(self, size: int) -> int:
        with self._current():
            return int(_checked(driver.cuMemAlloc(size)))

    def free(self, address: int) -> None:
        with self._current():
            driver.cuMemFree(address)  # after a fault it only repeats that error

    def write(self, address: int, array: np.ndarray) -> None:
        with self._current():
            _checked(driver.cuMemcpyHtoD(address, array.ctypes.data, array.nbytes))

    def read(self, address: int, array: np.ndarray) -> None:
        with self._current():
            _checked(driver.cuMemcpyDtoH(array.ctypes.data, address, array.nbytes))

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        _checked(driver.cuCtxPushCurrent(self._context))
        try:
            yield
        finally:
            driver.cuCtxPopCurrent()


@functools.cache
def gpu(ordinal: int) -> Gpu:
    return Gpu(ordinal)


def _checked(reply: tuple[Any, ...]) -> Any:
    """The first value that follows the status in a reply of NVIDIA's bindings."""
    status, *values = reply
    if status is driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY:
        raise MemoryError(
            "the GPU has too little memory left beside JAX's share: "
            "set XLA_PYTHON_CLIENT_PREALLOCATE=false, or lower lanes"
        )
    if status:
        raise RuntimeError(f"CUDA answers {status.name}")
    return values[0] if values else None
