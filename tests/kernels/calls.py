"""Calls a JAX function as a kernel, and compares it with JAX."""

import importlib.util
import os
import subprocess
from typing import NamedTuple

import jax
import numpy as np

from jaxga.engine.kernels import records
from jaxga.engine.kernels.host import Host, build, source_for
from jaxga.engine.kernels.launcher import Launcher, Memory
from jaxga.engine.kernels.translation import translate
from jaxga.engine.plan import devices

_MAIN = """
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>
int main(int count, char** words) {
  void* pointers[16];
  for (int k = 2; k < count; k++) {
    const int file = open(words[k], O_RDWR);
    const long size = lseek(file, 0, SEEK_END);
    pointers[k - 2] = mmap(0, size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  }
  launch(0, atoi(words[1]), pointers);
}
"""


def card():
    """The GPU, on a machine that has one. The tests of the compiler then run there."""
    return devices.for_kernels(jax.devices()[0]) if jax.default_backend() == "gpu" else None


def kernel_of(fn, arrays, team=8):
    """`fn` takes arrays and gives a dict of them. Each of `arrays` has a row for each call."""
    names = [f"{k:04}" for k in range(len(arrays))]
    likes = [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in arrays]
    one = dict(zip(names, likes, strict=True))
    kernel = translate(lambda given: [fn(*given.values())], [one], team)
    inputs = dict(zip(names, arrays, strict=True))
    return kernel, records.packed(inputs, kernel.arguments[0], len(arrays[0]))


def rows_of(arguments):
    """An argument has a record for each call, or one for all."""
    count = max(map(len, arguments))
    return [np.arange(count) % len(argument) for argument in arguments]


def called(kernel, arguments, device):
    """The records of each result."""
    rows = rows_of(arguments)
    launcher = Launcher(kernel, device, len(rows[0]))
    launcher([Memory.holding(device, argument) for argument in arguments], rows)
    return [result.read(len(rows[0])) for result in launcher.results]


class Sanitized(NamedTuple):
    report: str
    results: list


def under_sanitizer(kernel, arguments, folder, team=64):
    """Make the calls with a team of several warps, in a program that ThreadSanitizer watches."""
    table = np.column_stack(rows_of(arguments)).astype(np.int32)
    results = [np.zeros(len(table), records.record(fields)) for fields in kernel.results]
    scratch = bytes(len(table) * kernel.scratch)
    files = [folder / str(k) for k in range(len(arguments) + len(results) + 3)]
    for file, content in zip(
        files, [table, kernel.tables, *arguments, *results, scratch], strict=True
    ):
        file.write_bytes(content if isinstance(content, bytes) else content.tobytes())
    build(source_for(kernel, team) + _MAIN, folder / "program", "-fsanitize=thread")
    # ThreadSanitizer needs its memory at fixed addresses.
    command = ["setarch", "-R", folder / "program", str(len(table)), *files]
    # After a race the threads may disagree on a branch, and then wait for each other for ever.
    environment = os.environ | {"TSAN_OPTIONS": "halt_on_error=1"}
    ended = subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)
    report = ended.stderr or (f"status {ended.returncode}" if ended.returncode else "")
    written = zip(files[-1 - len(results) : -1], results, strict=True)
    return Sanitized(report, [np.fromfile(file, like.dtype) for file, like in written])


def by_jax(fn, arrays):
    """On a CPU, where updates that meet are made in their order."""
    compiled, arrays = jax.jit(fn), jax.device_put(arrays, jax.devices("cpu")[0])
    rows = [compiled(*(array[k] for array in arrays)) for k in range(len(arrays[0]))]
    return {name: np.stack([records.as_stored(row[name]) for row in rows]) for name in rows[0]}


def assert_agrees(fn, *arrays, team=8, threads=1, ulps=0, for_cuda=True):
    """Real numbers may differ by so many units in the last place, or of the last place of 1."""
    kernel, inputs = kernel_of(fn, arrays, team)
    if for_cuda and importlib.util.find_spec("cuda"):  # its C++ is stricter than the host's
        importlib.import_module("jaxga.engine.kernels.cuda").cubin(kernel, 90)
    ours = records.unpacked(*called(kernel, [inputs], card() or Host(team=threads)))
    for name, theirs in by_jax(fn, arrays).items():
        assert (ours[name].shape, ours[name].dtype) == (theirs.shape, theirs.dtype), name
        if theirs.dtype.kind == "f" and ulps:
            slack = ulps * np.finfo(theirs.dtype).eps
            np.testing.assert_allclose(ours[name], theirs, slack, slack, err_msg=name)
        else:
            np.testing.assert_array_equal(ours[name], theirs, err_msg=name)
