"""What `failure_rate` costs and how often its interval holds, on a case with a known rate.

A run draws two points in [0, 1], and succeeds if one of them is at most the target. It therefore
fails with the probability (1 - target)^2. Give `coverage`, `rare`, or `cost` and a number of runs.
"""

import math
import resource
import sys
import time

import jaxga
from jaxga import analysis

SEARCH = jaxga.RandomSearch(population_size=2)
LINE = jaxga.Problem(lambda x: x[0], [(0, 1)])
PLAIN_RUNS = 10**6


def aimed_at(rate):
    return {"max_evals": 2, "target": 1 - math.sqrt(rate)}


def timed(call):
    """Its result, the seconds that passed, and those of the processor."""
    began = time.perf_counter()
    used = time.process_time()
    return call(), time.perf_counter() - began, time.process_time() - used


def coverage(rate=0.01, repetitions=1000):
    """An instance has random numbers of its own, so each label is an independent repetition."""
    held = 0
    for label in range(int(repetitions)):
        problem = jaxga.Problem(lambda x, _: x[0], [(0, 1)], args=(jaxga.Each({label: 0.0}),))
        table = analysis.failure_rate(SEARCH, problem, **aimed_at(rate)).table
        held += table.failure_low.item() <= rate <= table.failure_high.item()
    print(f"The 95% interval held {rate} in {held} of {repetitions:.0f} repetitions")


def rare(rate=1e-5):
    found, seconds, used = timed(lambda: analysis.failure_rate(SEARCH, LINE, **aimed_at(rate)))
    print(f"{found.table}\n{seconds:.1f} s, compiling included; {used:.1f} s of the processor")


def cost(runs):
    """The peak of memory is the process's, so each number of runs needs a process of its own."""
    options = aimed_at(0)
    analysis.failure_rate(SEARCH, LINE, max_runs=1, **options)  # which compiles

    def report(name, count, call):
        _, seconds, used = timed(call)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        each = f"{seconds / count * 1e9:.0f} ns each, and {used / count * 1e9:.0f} of the processor"
        print(f"{name}, {count:.0e} runs: {each}; the peak so far is {peak:.0f} MiB")

    report(
        "failure_rate", runs, lambda: analysis.failure_rate(SEARCH, LINE, max_runs=runs, **options)
    )
    for _ in range(3):
        report(
            "run",
            PLAIN_RUNS,
            lambda: jaxga.run(SEARCH, LINE, seeds=PLAIN_RUNS, history=0, **options),
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, rare, cost)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*map(float, sys.argv[2:]))
