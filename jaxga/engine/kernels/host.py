"""A CPU that stands in for a GPU, so that kernels can be tested on any machine."""

import concurrent.futures
import ctypes
import dataclasses
import importlib.resources
import itertools
import os
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil

from jaxga.engine.kernels.launcher import Launch
from jaxga.engine.kernels.translation import Kernel

_OPTIONS = "-std=c++17", "-O1", "-w", "-ffp-contract=off", "-fno-strict-aliasing", "-pthread"
_blocks: dict[int, np.ndarray] = {}


def source_for(kernel: Kernel, team: int) -> str:
    """The kernel as C++ with a function `launch`, for a team of real threads."""
    count = len(kernel.arguments) + len(kernel.results) + 3
    pointers = ["(int*)pointers[0]", *(f"(char*)pointers[{k}]" for k in range(1, count))]
    return "\n".join(
        [
            f"constexpr int TEAM = {team}, SHARED = {kernel.shared};",
            importlib.resources.files(__package__).joinpath("host.h").read_text(),
            kernel.source,
            f"void make_call(void** pointers, int n) {{ calls(n, {', '.join(pointers)}); }}",
        ]
    )


def build(source: str, target: Path, *options: str) -> None:
    """With the compiler that `CXX` names, or else `c++`."""
    command = [os.environ.get("CXX", "c++"), *_OPTIONS, *options, "-xc++", "-", "-o", str(target)]
    try:
        subprocess.run(command, input=source, text=True, capture_output=True, check=True)
    except FileNotFoundError:
        raise RuntimeError(
            f"without a GPU, JAXGA_LAYOUT=kernel needs the C++ compiler {command[0]!r}: "
            "install it, or name another in CXX"
        ) from None
    except subprocess.CalledProcessError as error:
        raise RuntimeError(f"{command[0]} refuses this kernel: {error.stderr[:1000]}") from None


@dataclasses.dataclass(frozen=True)
class Host:
    """So many `teams` work side by side. One thread makes a team's results most quickly."""

    teams: int = 1
    team: int = 1

    @property
    def compiler(self) -> str:
        return f"{os.environ.get('CXX')} {_OPTIONS} {self.team}"

    def compile(self, kernel: Kernel) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            build(
                source_for(kernel, self.team), library := Path(folder, "k.so"), "-shared", "-fPIC"
            )
            return library.read_bytes()

    def load(self, kernel: Kernel, binary: bytes) -> Launch:
        with tempfile.TemporaryDirectory() as folder:
            (library := Path(folder, "k.so")).write_bytes(binary)
            function = ctypes.CDLL(str(library)).launch

        def launch(count: int, addresses: Sequence[int]) -> None:
            pointers = (ctypes.c_void_p * len(addresses))(*addresses)
            ends = np.linspace(0, count, min(count, 8 * self.teams) + 1, dtype=int).tolist()
            with concurrent.futures.ThreadPoolExecutor(self.teams, "jaxga") as pool:
                list(pool.map(lambda part: function(*part, pointers), itertools.pairwise(ends)))

        return launch

    def free_bytes(self) -> int:
        return psutil.virtual_memory().available

    def allocate(self, size: int) -> int:
        block = np.empty(-(-size // 8), np.uint64)
        _blocks[block.ctypes.data] = block
        return block.ctypes.data

    def free(self, address: int) -> None:
        del _blocks[address]

    def write(self, address: int, array: np.ndarray) -> None:
        ctypes.memmove(address, array.ctypes.data, array.nbytes)

    def read(self, address: int, array: np.ndarray) -> None:
        ctypes.memmove(array.ctypes.data, address, array.nbytes)
