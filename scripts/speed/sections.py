"""Times jaxga beside its peers, on whatever device JAX has. Leave the machine idle meanwhile."""

import argparse
import statistics
import subprocess
import sys
from importlib import metadata

from timing import CAN_PIN, timed


def peers():
    """A GA of 200 members on 10-D Rastrigin; DEAP and pymoo use one core, whatever they have"""
    size = {"runs": 64, "evals": 50_000}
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
        size = {"algorithm": algorithm, "runs": 1000, "evals": 20_000}
        studies = {
            "even": size | {"study": "uneven_study", "short_share": 0},
            "uneven": size | {"study": "uneven_study", "short_share": 0.5},
            "single": size,
            "swept": size | {"runs": 10, "sweep": sweep},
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

    growths = {"base": {}, "population": {"scale": 10}, "dim": {"dim": 50}, "runs": {"runs": 640}}
    for name in BUILT_IN:
        size = {"algorithm": name, "runs": 64, "evals": 20_000, "dim": 5}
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


SECTIONS = {f.__name__: f for f in (peers, cold, scheduling, algorithms, host, scale)}


def print_table(rows):
    """Markdown, a row at a time as it is measured."""
    for number, row in enumerate(rows):
        if number == 0:
            print(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
        print(f"| {' | '.join(map(str, row.values()))} |", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)} (default: all)")
    names = parser.parse_args().sections or SECTIONS
    for name in set(names) - set(SECTIONS):
        parser.error(f"unknown section {name!r}: choose among {', '.join(SECTIONS)}")
    print(*(f"{p} {metadata.version(p)}" for p in ("jax", "evosax", "deap", "pymoo")), sep=", ")
    # Another process looks, since JAX would reserve a GPU's memory for this one.
    look = "import jax, loky; print(jax.devices(), loky.cpu_count(), 'cores')"
    sys.stdout.flush()
    subprocess.run([sys.executable, "-c", look], check=True)
    for name in names:
        print(f"\n{name}: {SECTIONS[name].__doc__}\n")
        print_table(SECTIONS[name]())


if __name__ == "__main__":
    main()
