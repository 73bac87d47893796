"""Times jaxga beside its peers, on whatever device JAX has. Leave the machine idle meanwhile."""

import argparse
import collections
import os
import statistics
import subprocess
import sys
import tempfile
from importlib import metadata, util

from gpu import by_team
from gpu import rows as gpu_rows
from timing import CAN_PIN, end_on_signals, has_accelerator, process_seconds, timed

FIRST_CALL = """import jaxga
himmelblau = lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2
assert len(jaxga.find_optima(himmelblau, [(-6, 6)] * 2).xl) == 4"""
ON_THE_HOST = """import jax, jaxga
himmelblau = lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2
batched, options = jax.jit(jax.vmap(himmelblau)), {"host": True, "vectorized": True}
assert len(jaxga.find_optima(batched, [(-6, 6)] * 2, **options).xl) == 4"""
IMPORTS = "import jax.numpy, scipy.optimize, xarray"

earlier = {}
"""With --against, the setting that runs a study in that checkout."""


def ensemble(cpu_runs):
    """The runs that keep the device busy: an accelerator has up to 16,384 lanes."""
    return 16_384 if has_accelerator() else cpu_runs


def with_earlier(studies):
    return studies | {f"{name}, earlier": s | earlier for name, s in studies.items() if earlier}


def first():
    """From a new process to the four minima of Himmelblau's function, the median of 3 tries"""

    def seconds(program, cache, source=None):
        return process_seconds([sys.executable, "-c", program], cache, source)

    tries = collections.defaultdict(list)
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            for name, program in (
                ("first", FIRST_CALL),
                ("second", FIRST_CALL),
                ("edited", FIRST_CALL.replace("- 7) ** 2", "- 7) ** 4")),
                ("on the host", ON_THE_HOST),
                ("on the host, edited", ON_THE_HOST.replace("- 7) ** 2", "- 7) ** 4")),
                ("imports", IMPORTS),
            ):
                tries[name].append(seconds(program, cache))
            if earlier:
                tries["earlier"].append(seconds(FIRST_CALL, "off", **earlier))
    medians = {name: statistics.median(times) for name, times in tries.items()}
    for name, median in medians.items():
        ratios = {f"over {peer}": f"{median / medians[peer]:.2f}" for peer in list(medians)[5:]}
        yield {"process": name, "seconds": f"{median:.2f}", **ratios}


def minimize():
    """10,000 evaluations of a cheap NumPy function in 5-D, warm"""
    timings = timed(
        {name: {"study": f"{name}_study", "evals": 10_000} for name in ("minimize", "scipy")}, 7
    )
    for name, timing in timings.items():
        ratio = timings["scipy"].rate / timing.rate
        yield {
            "call": name,
            "µs per evaluation": f"{1e6 / timing.rate:.1f}",
            "over SciPy": f"{ratio:.2f}",
        }


def suite():
    """The GGA and SPC on the 24 BBOB functions, 75 runs of 10,000 evaluations"""
    study = {"study": "suite_study", "runs": 75, "evals": 10_000}
    with tempfile.TemporaryDirectory() as cache:
        studies = {name: study | {"cache": cache} for name in ("empty cache", "second process")}
        timings = timed(studies | ({"earlier": study | earlier} if earlier else {}), rounds=1)
    for name, timing in timings.items():
        yield {
            "start": name,
            "first call s": f"{timing.first.seconds:.1f}",
            "warm s": f"{timing.warm:.1f}",
            "over warm": f"{timing.first.seconds / timing.warm:.2f}",
        }


def paper():
    """Six algorithms on 15 instances of the 24 BBOB functions in 5-D, 10,000 evaluations a run"""
    algorithms = ["cma-es", "de", "l-shade", "pso", "gga", "spc"]
    size = ["--problems", "bbob", "--dim", "5", "--instances", "15", "--max-evals", "10000"]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxga", "compare", "--algorithms", *algorithms, *size]
        for start in ("first", "second"):
            files = ["--out", f"{folder}/{start}.nc", "--report", f"{folder}/{start}.html"]
            seconds = process_seconds([*command, *files], f"{folder}/cache")
            yield {"process": f"jaxga compare, {start}", "seconds": f"{seconds:.0f}"}
    timing = timed({"pycma": {"study": "pycma_study", "instances": 15, "evals": 10_000}}, 0)
    yield {"process": "pycma alone, on ioh", "seconds": f"{timing['pycma'].cold:.0f}"}


def fits():
    """A decay with three parameters, fitted to each of 1,000 data sets"""
    size = {"study": "fits_study", "count": 1000, "evals": 3000}
    timings = timed({"Each": size, "loop": size | {"in_loop": True}}, rounds=1)
    for name, timing in timings.items():
        yield {
            "call": name,
            "warm s": f"{timing.warm:.1f}",
            "over the loop": f"{timing.warm / timings['loop'].warm:.2f}",
            "fits as good as least_squares": timing.later[0].evals,
        }


def costly():
    """SPC on an ODE"""
    one = {"study": "ode_study", "runs": 1, "evals": 5000}
    studies = {"1 seed, lanes=1": one | {"lanes": 1}}
    studies |= with_earlier({"1 seed": one, "64 seeds": one | {"runs": 64, "evals": 1000}})
    for name, timing in timed(studies, rounds=3).items():
        yield {"study": name, "µs per evaluation": f"{1e6 / timing.rate:.1f}"}


def kernels():
    """One core, 10-D Rastrigin"""
    size = {"runs": 128, "evals": 100_000, "one_core": True}
    names = ("gga", "spc", "bi-population", "multi-niche", "cma-es")
    studies = with_earlier({name: size | {"algorithm": name} for name in names})
    studies["objective alone"] = {"study": "objective_study", "evals": 6_400_000, "one_core": True}
    for name, timing in timed(studies, rounds=3).items():
        yield {"study": name, "ns per evaluation": f"{1e9 / timing.rate:.0f}"}


def control():
    """One core: diagonal CMA-ES, 64 members, 3 seeds, float32, on a cart-pole with 1,248 weights"""
    size = {"study": "control_study", "runs": 3, "evals": 6400, "one_core": True}
    timings = timed({name: size | {"library": name} for name in ("jaxga", "evosax")}, rounds=5)
    for name, timing in timings.items():
        yield {
            "library": name,
            "µs per evaluation": f"{1e6 / timing.rate:.1f}",
            "over evosax": f"{timings['evosax'].rate / timing.rate:.2f}",
            "compile s": f"{timing.setup:.1f}",
        }


def peers():
    """A GA of 200 members on 10-D Rastrigin; DEAP and pymoo use one core, whatever they have"""
    size = {"runs": ensemble(64), "evals": 50_000}
    cores = {"1 core": True, "all cores": False} if CAN_PIN else {"all cores": False}
    studies = {
        f"{library}, {label}": size | {"study": f"{library}_study", "one_core": one_core}
        for library in ("jaxga", "evosax")
        for label, one_core in cores.items()
    }
    studies |= {name: size | {"study": f"{name}_study", "runs": 1} for name in ("deap", "pymoo")}
    timings = timed(studies, rounds=7)
    for name, timing in timings.items():
        ratios = {label: timings[f"jaxga, {label}"].rate / timing.rate for label in cores}
        yield {
            "library": name,
            "evals/s": f"{timing.rate:,.0f}",
            **{f"jaxga on {label} is": f"{ratio:,.2f}x" for label, ratio in ratios.items()},
            "compile s": f"{timing.setup:.1f}",
            "peak MB": f"{timing.megabytes:.0f}",
        }


def cold():
    """From a new process to the result of 16 runs of 50 generations, the median of 5 tries"""
    size = {"runs": 16, "evals": 10_200}
    studies = {name: size | {"study": f"{name}_study"} for name in ("jaxga", "evosax")}
    tries = [timed(studies, rounds=0) for _ in range(5)]
    for name in studies:
        yield {"library": name, "seconds": f"{statistics.median(t[name].cold for t in tries):.2f}"}


def scheduling():
    """Useful evaluations per second, as a share of an even study of one setting"""
    sweeps = {
        "gga": {"n_delta": list(range(10, 20)), "sigma_s": list(range(1, 11))},
        "spc": {"eta": [1 + step / 100 for step in range(100)]},
    }
    for algorithm, sweep in sweeps.items():
        size = {"algorithm": algorithm, "runs": ensemble(1000), "evals": 20_000}
        studies = {
            "even": size | {"study": "uneven_study", "short_share": 0},
            "uneven": size | {"study": "uneven_study", "short_share": 0.5},
            "single": size,
            "swept": size | {"runs": size["runs"] // 100, "sweep": sweep},
        }
        rate = {name: timing.rate for name, timing in timed(studies).items()}
        yield {
            "algorithm": algorithm,
            "half the runs 10x shorter": f"{rate['uneven'] / rate['even']:.0%}",
            "100 settings": f"{rate['swept'] / rate['single']:.0%}",
        }


def algorithms():
    """Defaults on 5-D Rastrigin, 64 runs; then the cost per evaluation when one size grows 10x"""
    from jaxga.algorithms import BUILT_IN

    growths = {"base": {}, "population": {"scale": 10}, "dim": {"dim": 50}}
    growths["runs"] = {"runs": 10 * ensemble(64)}
    for name in BUILT_IN:
        size = {"algorithm": name, "runs": ensemble(64), "evals": 20_000, "dim": 5}
        grown = timed({label: size | growth for label, growth in growths.items()}, rounds=3)
        base = grown.pop("base")
        yield {
            "algorithm": name,
            "evals/s": f"{base.rate:,.0f}",
            "compile s": f"{base.setup:.1f}",
            "peak MB": f"{base.megabytes:.0f}",
            **{key: f"{base.rate / t.rate:.1f}x, {t.megabytes:.0f} MB" for key, t in grown.items()},
        }


def host():
    """Objectives in NumPy: 64 seeds of a cheap one, and 1 seed of one that takes 10 ms"""
    size, slow = {"runs": 64, "evals": 4000}, {"objective": "slow", "runs": 1, "evals": 1000}
    studies = {
        "deap": size | {"study": "deap_study", "runs": 8},
        "numpy": size | {"objective": "numpy"},
        "vectorized": size | {"objective": "vectorized"},
        "1 worker": slow | {"workers": 1},
        "2 workers": slow | {"workers": 2},
    }
    rate = {name: timing.rate for name, timing in timed(studies, rounds=3).items()}
    for name, peer in (("numpy", "deap"), ("vectorized", "deap"), ("2 workers", "1 worker")):
        yield {"study": name, "speed": f"{rate[name] / rate[peer]:.2f}x {peer}"}


def scale():
    """Very many short runs: SPC, 2-D, 200 evaluations"""
    size = {"algorithm": "spc", "evals": 200, "dim": 2}
    studies = {runs: size | {"runs": runs} for runs in (100_000, 1_000_000)}
    for runs, timing in timed(studies).items():
        yield {
            "runs": f"{runs:,}",
            "seconds": f"{timing.warm:.2f}",
            "peak MB": f"{timing.megabytes:.0f}",
        }


def gpu():
    """Whole calls of every algorithm on 10-D Rastrigin in kernels, beside XLA and the peers"""
    return gpu_rows(earlier)


def teams():
    """Million evaluations a second in kernels, with so many threads planned for each run"""
    return by_team()


SECTIONS = {
    f.__name__: f
    for f in (
        first,
        minimize,
        suite,
        paper,
        fits,
        costly,
        kernels,
        control,
        peers,
        cold,
        scheduling,
        algorithms,
        host,
        scale,
        gpu,
        teams,
    )
}


def print_table(rows):
    """Markdown, a row at a time as it is measured."""
    for number, row in enumerate(rows):
        if number == 0:
            print(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
        print(f"| {' | '.join(map(str, row.values()))} |", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"of {', '.join(SECTIONS)} (default: all but gpu and teams)"
    )
    parser.add_argument("--against", metavar="FOLDER", help="time this other checkout too")
    options = parser.parse_args()
    end_on_signals()
    names = options.sections or [name for name in SECTIONS if name not in ("gpu", "teams")]
    if options.against:
        earlier["source"] = os.path.abspath(options.against)
    for name in set(names) - set(SECTIONS):
        parser.error(f"unknown section {name!r}: choose among {', '.join(SECTIONS)}")
    installed = [p for p in ("jax", "evosax", "evox", "deap", "pymoo") if util.find_spec(p)]
    print(*(f"{p} {metadata.version(p)}" for p in installed), sep=", ")
    look = "import jax, loky; print(jax.devices(), loky.cpu_count(), 'cores')"
    sys.stdout.flush()
    subprocess.run([sys.executable, "-c", look], check=True)
    for name in names:
        print(f"\n{name}: {SECTIONS[name].__doc__}\n")
        print_table(SECTIONS[name]())


if __name__ == "__main__":
    main()
