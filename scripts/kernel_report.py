"""Prints what NVRTC makes of each algorithm's kernel for an H100. It needs no GPU.

The study is of 10-D Rastrigin in float32. Arguments pick algorithms by name.
"""

import os
import re
import sys
import time

import jaxga
from jaxga.algorithms import BUILT_IN
from jaxga.engine.kernels import cuda
from jaxga.study.run import job_of

COLUMNS = "algorithm", "team", "registers", "shared KB", "scratch KB", "translating s", "NVRTC s"


def row(name):
    problem, began = jaxga.problems.get("rastrigin", 10), time.process_time()
    job = job_of(BUILT_IN[name](), problem, max_evals=20_000, dtype="float32")
    kernel, translated = job.plan.groups[0].kernel, time.process_time()
    registers = re.search(r"Used (\d+) registers", cuda.cubin(kernel, 90)[1])[1]
    figures = kernel.shared / 1e3, kernel.scratch / 1e3, translated - began
    figures += (time.process_time() - translated,)
    return f"`{name}`", kernel.team, registers, *(f"{figure:.1f}" for figure in figures)


if __name__ == "__main__":
    os.environ.update(JAXGA_LAYOUT="kernel", JAXGA_CACHE="off")
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    for name in sys.argv[1:] or BUILT_IN:
        print(f"| {' | '.join(map(str, row(name)))} |", flush=True)
