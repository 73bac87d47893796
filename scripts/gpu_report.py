"""Compiles every algorithm for an H100 that is not there, and counts what a generation launches.

These are the compiler's counts, not timings. It needs the extra `gpu-report`, and no GPU.
"""

import argparse
import collections
import importlib.util
import json
import math
import os
import re
import sys
import time
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"  # before JAX loads, so that it looks for no real GPU
os.environ["JAXGA_LAYOUT"] = "accelerator"
os.environ.setdefault("JAXGA_DEVICE_MEMORY", "72e9")

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxga
from jaxga.algorithms import BUILT_IN, rules
from jaxga.calls.compare import jobs_of
from jaxga.calls.run import job_of
from jaxga.engine.compiled.account import MARKS_AHEAD
from jaxga.engine.compiled.loop import Request
from jaxga.engine.plan import side_by_side

DIM, REACH, SEEDS, MAX_EVALS = 10, 10.0, 100_000, 100_000
STRIDE = 32
STUDY, STUDY_EVALS = ("cma-es", "de", "l-shade", "pso", "gga", "spc"), 10_000
EVOSAX = "evosax SimpleGA"

LIMITS = {
    "gga": {"kernels": 16, "bytes_per_evaluation": 280},
    "spc": {"kernels": 14},
    "multi-niche": {"kernels": 450},
    "cma-es": {"kernels": 100, "bytes_per_evaluation": 7500},
}
"""The most that `--quick` accepts, in float32. No algorithm may wait for the host."""

H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}

_LAUNCH_NOTHING = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)")


class Subject(NamedTuple):
    """A program that takes strides of `STRIDE` generations."""

    fn: object
    inputs: tuple
    lanes: int
    candidates: int


class Instruction(NamedTuple):
    shape: str
    op: str
    operands: list[str]
    details: str

    def called(self, *attributes):
        """The computations that these attributes name."""
        lists = re.findall(rf"(?:{'|'.join(attributes)})=(\{{.*?\}}|[^\s,]+)", self.details)
        return re.findall(r"%[\w.-]+", " ".join(lists))

    @property
    def trips(self):
        """A loop's length, if the compiler knows it. If not, the host decides after each pass."""
        known = re.search(r'known_trip_count":\{"n":"(\d+)', self.details)
        return int(known[1]) if known else None


class Program:
    """XLA's optimised text, as computations of named instructions."""

    def __init__(self, text):
        self.computations = {}
        for entry, name, body in re.findall(r"(?ms)^(ENTRY )?(%\S+) \([^\n]*\{\n(.*?)^\}", text):
            lines = [_INSTRUCTION.match(line).groups() for line in body.splitlines()]
            self.computations[name] = {
                own: Instruction(shape, op, re.findall(r"%[\w.-]+", operands), details)
                for own, shape, op, operands, details in lines
            }
            if entry:
                self.entry = name

    def loops(self):
        """The bodies of the innermost loops that the host ends, by their number of kernels.

        A segment has one for single generations, and one for strides.
        """
        bodies = [
            body
            for steps in self.computations.values()
            for step in steps.values()
            if step.op == "while" and not step.trips
            for body in step.called("body")
        ]
        innermost = [body for body in bodies if not self.cost(body)["waits"]] or bodies
        return sorted(innermost or [self.entry], key=lambda body: self.cost(body)["kernels"])

    def cost(self, name):
        """Kernels, host waits, and the bytes of each kernel's operands and results."""
        steps, total = self.computations[name], collections.Counter()
        for step in steps.values():
            if step.op == "while":
                inner = self.cost(*step.called("body"))
                total.update({what: count * (step.trips or 1) for what, count in inner.items()})
                total["waits"] += step.trips is None
            elif step.op in ("conditional", "call"):
                branches = step.called("branch_computations", r"\w+_computation", "to_apply")
                total.update(max(map(self.cost, branches), key=lambda cost: cost["kernels"]))
                total["waits"] += step.op == "conditional"
            elif step.op not in _LAUNCH_NOTHING:
                shapes = [step.shape, *(steps[operand].shape for operand in step.operands)]
                total.update(kernels=1, bytes=sum(map(bytes_in, shapes)))
        return total


def bytes_in(shape):
    """Of an array or a tuple, as XLA writes it: `f32[4096,200]{1,0}`."""
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", extents)))
        for bits, extents in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    )


def rastrigin(x):
    return jnp.sum(10 + x**2 - 10 * jnp.cos(2 * np.pi * x), axis=-1)


def jaxga_subject(name, dtype, problem=None, seeds=SEEDS):
    """The segment that `jaxga.run` would compile."""
    problem = problem or jaxga.Problem(rastrigin, [(-REACH, REACH)] * DIM)
    plan = job_of(BUILT_IN[name](), problem, seeds=seeds, max_evals=MAX_EVALS, dtype=dtype).plan
    return subject_of([plan])


def subject_of(plans):
    groups = [plan.groups[0] for plan in plans]
    program, inputs = side_by_side.segment(plans, groups, groups[0].program.layout)

    def segment(*inputs):
        with plans[0].scope():
            return program.segment(*inputs)

    jitted = jax.jit(segment, donate_argnums=2)
    return Subject(jitted, inputs, program.layout.lanes * len(plans), program.layout.candidates)


def counted_share(algorithm, problem, max_evals, dtype, seeds=16):
    """The share of the candidates that count, since runs also wait for rare steps.

    It is measured, by executing the accelerator's program on the CPU.
    """
    if not rules.defers_rare_step(algorithm):
        return 1
    plan = job_of(algorithm, problem, seeds=seeds, max_evals=max_evals, dtype=dtype).plan
    subject, runs = subject_of([plan]), plan.inputs(plan.groups[0], np.arange(seeds))
    request = Request(runs, np.int32(seeds), np.ones(seeds, bool), np.int32(2**30), np.int32(1))
    _, _, outputs, generations = subject.fn(subject.inputs[0], request, subject.inputs[2])
    return float(outputs["evals"].mean() / (generations * subject.candidates))


def evosax_subject(dtype, lanes=4096, population=200):
    """As many lanes and members as the GGA has."""
    from evosax.algorithms import SimpleGA

    ga = SimpleGA(population_size=population, solution=jnp.zeros(DIM, dtype))

    def generation(state, key):
        ask_key, tell_key = jax.random.split(key)
        x, state = ga.ask(ask_key, state, ga.default_params)
        return ga.tell(tell_key, x, rastrigin(x), state, ga.default_params)[0], None

    def best(seed):
        first_key, init_key, key = jax.random.split(jax.random.key(seed), 3)
        x = jax.random.uniform(first_key, (population, DIM), dtype, -REACH, REACH)
        state = ga.init(init_key, x, rastrigin(x), ga.default_params)
        return jax.lax.scan(generation, state, jax.random.split(key, STRIDE))[0].best_fitness

    return Subject(jax.jit(jax.vmap(best)), (np.zeros(lanes, np.int32),), lanes, population)


def compiled_for_h100(fn, inputs):
    jax.devices()  # loads the plugin
    card = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100" runtime_version { major: 13 } '
        f"dnn_version_info {{ major: 9 minor: 12 }} gpu_device_info {{ {card} }}"
    )
    topology = topologies.get_topology_desc("h100", "cuda", topology="1x1x1", target_config=target)
    there = jax.sharding.make_single_device_sharding(topology.devices[0])
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), inputs)
    return fn.lower(*shapes).compile()


def measured(name, dtype):
    with jax.enable_x64(dtype == "float64"):
        subject = evosax_subject(dtype) if name == EVOSAX else jaxga_subject(name, dtype)
        executable = compiled_for_h100(subject.fn, subject.inputs)
        problem = jaxga.Problem(rastrigin, [(-REACH, REACH)] * DIM)
        share = 1 if name == EVOSAX else counted_share(BUILT_IN[name](), problem, MAX_EVALS, dtype)
    program = Program(executable.as_text())
    cost = program.cost(program.loops()[-1])
    evaluations = STRIDE * subject.lanes * subject.candidates * share
    return {
        "algorithm": name,
        "dtype": dtype,
        "lanes": subject.lanes,
        "scratch_megabytes": round(executable.memory_analysis().temp_size_in_bytes / 1e6),
        "kernels": round(cost["kernels"] / STRIDE),
        "host_waits": cost["waits"],
        "percent_waiting": round(100 - 100 * share),
        "bytes_per_evaluation": round(cost["bytes"] / evaluations),
    }


def study_rows(dtype, seeds, names):
    """The programs of the manual's comparison, and then their totals."""
    suite = [jaxga.problems.bbob(number, 5, instance=range(1, 16)) for number in range(1, 25)]
    algorithms = {name: BUILT_IN[name]() for name in names or STUDY}
    bundles, total = collections.defaultdict(list), collections.Counter()
    with jax.enable_x64(dtype == "float64"):
        jobs = jobs_of(algorithms, suite, seeds=seeds, max_evals=STUDY_EVALS, dtype=dtype)
        for (name, _), job in jobs.items():
            bundles[name, job.plan.bundle].append(job.plan)
        for (name, _), plans in bundles.items():
            counts = program_counts(plans, dtype)
            total.update(counts)
            yield {"algorithm": name, **counts}
    yield {"algorithm": "all", **total}


def program_counts(plans, dtype):
    """Compiling counts the CPU time of all threads. Each run is taken to spend its budget."""
    study, subject, began = plans[0].study, subject_of(plans), time.process_time()
    program = Program(compiled_for_h100(subject.fn, subject.inputs).as_text())
    seconds = time.process_time() - began
    share = counted_share(study.algorithm, jaxga.problems.bbob(15, 5), STUDY_EVALS, dtype)
    rounds = math.ceil(study.size * len(plans) / subject.lanes)
    generations = math.ceil(STUDY_EVALS / subject.candidates / share)
    # Generations go singly while the history's marks are dense, and at the end of the budget.
    evals = subject.candidates * np.arange(1, generations + 1)[:, None]
    ahead = (evals < plans[0].marks) & (plans[0].marks <= evals + STRIDE * subject.candidates)
    strides = int((ahead.sum(axis=1) <= MARKS_AHEAD).sum()) // STRIDE
    singly = generations - STRIDE * strides
    single, stride = (program.cost(body)["kernels"] for body in program.loops()[-2:])
    return {
        "programs": 1,
        "compile_seconds": round(seconds),
        "launches": rounds * (strides * stride + singly * single),
        "host_waits": rounds * (strides + singly),
    }


def hungry_problems():
    """Objectives whose scratch memory for every lane at once would fill any card."""
    rng = np.random.default_rng(0)

    def ode(rates):
        def step(state, _):
            prey, hunters = state
            slope = jnp.stack([rates[0] - rates[1] * hunters, rates[2] * prey - rates[3]])
            return (state := state + 1e-3 * slope * state), state

        return jnp.mean((jax.lax.scan(step, jnp.ones(2), length=10_000)[1] - 1) ** 2)

    def regression(weights, x, y):
        return jnp.mean((x @ weights - y) ** 2)

    def network(weights, x, y):
        first, second = weights[:288].reshape(9, 32), weights[288:]
        return jnp.mean((jnp.tanh(x @ first) @ second - y) ** 2)

    def data(rows, columns):
        return rng.normal(size=(rows, columns)), rng.normal(size=rows)

    return [
        jaxga.Problem(ode, [(0, 2)] * 4),
        jaxga.Problem(regression, [(-1, 1)] * 10, args=data(20_000, 10)),
        jaxga.Problem(network, [(-1, 1)] * 320, args=data(2_000, 9)),
    ]


def memory_rows(dtype, limit=16e9):
    os.environ["JAXGA_DEVICE_MEMORY"] = str(limit)
    for problem in hungry_problems():
        for seeds in (10, 10_000):
            with jax.enable_x64(dtype == "float64"):
                subject = jaxga_subject("gga", dtype, problem, seeds)
                usage = compiled_for_h100(subject.fn, subject.inputs).memory_analysis()
            held = usage.argument_size_in_bytes + usage.output_size_in_bytes
            total = held + usage.temp_size_in_bytes - usage.alias_size_in_bytes
            yield {
                "objective": problem.label,
                "dtype": dtype,
                "seeds": seeds,
                "lanes": subject.lanes,
                "megabytes": round(total / 1e6),
            }


def excesses(row):
    for what, most in (LIMITS[row["algorithm"]] | {"host_waits": 0}).items():
        if row[what] > most:
            yield f"{row['algorithm']} has {what}={row[what]}, above its limit of {most}"


def main():
    known = [*BUILT_IN, EVOSAX]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(known)} (default: all)")
    parser.add_argument("--dtype", choices=["float32", "float64"], help="default: both")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    parser.add_argument("--quick", action="store_true", help="check a few against their limits")
    parser.add_argument("--memory", action="store_true", help="large objectives within 16 GB")
    parser.add_argument("--study", action="store_true", help="the manual's comparison on BBOB")
    parser.add_argument("--seeds", type=int, default=1, help="for --study, on each instance")
    options = parser.parse_args()
    for name in set(options.names) - set(known):
        parser.error(f"unknown algorithm {name!r}: choose among {', '.join(known)}")
    if options.quick and (options.names or options.dtype or options.memory or options.study):
        parser.error("--quick chooses the algorithms and the precision itself")
    if importlib.util.find_spec("jax_cuda13_plugin") is None:
        sys.exit(
            "XLA's CUDA compiler is missing: on Linux with Python 3.12 or later, "
            "pip install '.[gpu-report]'"
        )

    names = LIMITS if options.quick else options.names or known
    dtypes = ["float32"] if options.quick else ["float32", "float64"]
    rows = []
    for dtype in [options.dtype] if options.dtype else dtypes:
        found = memory_rows(dtype) if options.memory else (measured(n, dtype) for n in names)
        for row in study_rows(dtype, options.seeds, options.names) if options.study else found:
            rows.append(row)
            if not options.json:
                if len(rows) == 1:
                    print(f"| {' | '.join(row).replace('_', ' ')} |\n{'|---' * len(row)}|")
                cells = (f"{cell:,}" if isinstance(cell, int) else cell for cell in row.values())
                print(f"| {' | '.join(cells)} |", flush=True)
    if options.json:
        print(json.dumps(rows, indent=2))
    if options.quick and (faults := [fault for row in rows for fault in excesses(row)]):
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
