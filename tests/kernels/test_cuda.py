"""The calls into NVIDIA's driver, through its real bindings, against a stand-in for the driver."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxga.engine.kernels.host import build

pytestmark = pytest.mark.slow

STUDY = """
import gc, os, sys
import pytest
import jaxga
from jaxga.study.run import job_of
from jaxga.engine.plan import devices
from jaxga.engine.kernels import cuda, host
from tests.studies import BOWL

algorithm, study = jaxga.SPC(), {"seeds": 9, "max_evals": 500, "lanes": 6}
expected = jaxga.run(algorithm, BOWL, **study)
kernel = job_of(algorithm, BOWL, **study).plan.groups[0].kernel
os.environ.update(TEAM=str(kernel.team), SHARED=str(kernel.shared))
host.build(host.source_for(kernel, 1), sys.argv[1], "-shared", "-fPIC")

gpu = cuda.gpu(0)
assert gpu.compile(kernel).startswith(b"\\x7fELF") and "sm_90" in gpu.compiler
gpu.compile = lambda kernel: sys.argv[1].encode()
devices.for_kernels = lambda device: gpu
free = gpu.free_bytes()
assert jaxga.run(algorithm, BOWL, **study).identical(expected)
gc.collect()
assert gpu.free_bytes() == free
with pytest.raises(MemoryError, match="XLA_PYTHON_CLIENT_PREALLOCATE"):
    gpu.allocate(free + 1)
with pytest.raises(RuntimeError, match="CUDA_ERROR_INVALID_VALUE"):
    gpu.read(8, expected.best_f.values)
"""


def test_a_study_goes_through_the_driver_and_gives_its_memory_back(tmp_path):
    pytest.importorskip("jaxga.engine.kernels.cuda")
    source = Path(__file__).with_name("driver.cpp").read_text()
    build(source, tmp_path / "libcuda.so.1", "-shared", "-fPIC")
    settings = {"LD_LIBRARY_PATH": str(tmp_path), "JAX_PLATFORMS": "cpu"}
    settings |= {"JAXGA_LAYOUT": "kernel", "JAXGA_CACHE": "off"}
    command = [sys.executable, "-c", STUDY, tmp_path / "kernel.so"]
    root = Path(__file__).parents[2]
    ended = subprocess.run(command, env=os.environ | settings, cwd=root, capture_output=True)
    assert ended.returncode == 0, ended.stderr.decode()
