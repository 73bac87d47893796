"""The section for a GPU. Without one it takes toy sizes, which only show that it works."""

import concurrent.futures
import importlib.util
import os
import sys
import tempfile
import time

from timing import has_accelerator, new_process, process_seconds

HEADLINES = [(name, "float32") for name in ("gga", "de", "pso", "cma-es")] + [("gga", "float64")]
SLOW = {"spc", "g3-pcx", "multi-niche", "niche-search", "peak-tracker", "clearing", "cma-es"}
_LEAST_SECONDS = 0.5  # for which a call is repeated


def rows(earlier):
    """`earlier` has the `source` of another checkout, if that is to be timed too."""
    from jaxga.algorithms import BUILT_IN

    many, few, scale = (16_384, 64, 1) if has_accelerator() else (4, 2, 0.05)
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes share the card
    large = [(*case, many, 100_000) for case in HEADLINES]
    others = [name for name in (*BUILT_IN, "a user's") if (name, "float32") not in HEADLINES]
    large += [(name, "float32", many, 5000 if name in SLOW else 20_000) for name in others]
    small = [(name, dtype, few, min(evals, 20_000)) for name, dtype, _, evals in large]
    cases = [(*case[:3], int(case[3] * scale)) for case in large + small]

    with tempfile.TemporaryDirectory() as folder:
        rivals = {"XLA": {"cache": f"{folder}/xla"}}
        rivals |= {"earlier": {"cache": f"{folder}/earlier"} | earlier} if earlier else {}
        _compile_side_by_side(cases, rivals.values())
        ours = _times("jaxga_study", cases, {"cache": f"{folder}/kernels"})
        theirs = {
            label: _times("jaxga_study", cases, settings, layout="accelerator")
            for label, settings in rivals.items()
        }
        for peer, names in (("evosax", ("gga", "de", "pso", "cma-es")), ("evox", ("de", "pso"))):
            own = [case for case in cases if case[0] in names and importlib.util.find_spec(peer)]
            own = [case for case in own if peer == "evosax" or case[2] == many]
            theirs[peer] = _times(f"{peer}_study", own, {"cache": "off"})
        alone = [(None, *case[1:]) for case in cases if case[0] == "gga" and case[2] == many]
        ours |= _times("objective_study", alone, {"cache": "off"})
        waits = _waits(folder, int(10_000 * scale))

    for case, (first, rate) in ours.items():
        name, dtype, seeds, evals = case
        yield {
            "study": f"{name or 'the objective alone'}, {dtype}, {seeds:,} x {evals:,}",
            "first call s": f"{first:.1f}",
            "million evals/s": f"{rate / 1e6:,.1f}",
            **{
                f"times {label}": f"{rate / times[case][1]:.2f}" if case in times else ""
                for label, times in theirs.items()
            },
        }
    for label, seconds in waits.items():
        yield {"study": label, "first call s": f"{seconds:.1f}"}


def by_team():
    """The compiler may still enlarge a team that takes much shared memory."""
    from jaxga.algorithms import BUILT_IN

    seeds, scale = (16_384, 1) if has_accelerator() else (4, 0.05)
    cases = [(n, "float32", seeds, int(scale * (5000 if n in SLOW else 20_000))) for n in BUILT_IN]
    teams = None, 8, 16, 32, 64, 128
    times = {team: _times("jaxga_study", cases, {"cache": "off"}, team=team) for team in teams}
    for case in cases:
        rates = {f"{team or 'usual'}": f"{times[team][case][1] / 1e6:,.1f}" for team in teams}
        yield {"algorithm": case[0]} | rates


def _compile_side_by_side(cases, rivals):
    """XLA's programs go into their caches on all cores, since they are not what is timed."""

    def compile_some(some, settings):
        short = [(*case[:3], 1) for case in some]
        _times("jaxga_study", short, settings, layout="accelerator", least=0)

    cores = min(os.cpu_count(), 12)
    with concurrent.futures.ThreadPoolExecutor(cores) as pool:
        parts = [(cases[k::cores], settings) for settings in rivals for k in range(cores)]
        list(pool.map(compile_some, *zip(*parts, strict=True)))


def _times(study, cases, settings, **options):
    """For each case, in one new process: the seconds of its first call, and its warm rate."""
    with new_process(**settings) as process:
        return {case: process.submit(_time, study, *case, **options).result() for case in cases}


def _time(study, algorithm, dtype, seeds, evals, least=_LEAST_SECONDS, **options):
    import gpu_studies
    import xarray  # noqa: F401, so that imports are no part of a first call

    if study != "evox_study":
        import jax

        jax.devices()
    began = time.perf_counter()
    named = {} if algorithm is None else {"algorithm": algorithm}
    call = getattr(gpu_studies, study)(seeds=seeds, dtype=dtype, **named, **options)
    call(1 if "layout" in options else evals)  # XLA's program need only be loaded
    first, rates = time.perf_counter() - began, []
    while time.perf_counter() < began + first + least:
        rates.append(_rate(call, evals))
    return first, max(rates, default=None)


def _rate(call, evals):
    began = time.perf_counter()
    return int(call(evals)) / (time.perf_counter() - began)


def _waits(folder, evals):
    """From a new process to the answer, with an empty cache and again."""
    words = "compare --algorithms cma-es de l-shade pso gga spc --problems coco --dim 5"
    command = [sys.executable, "-m", "jaxga", *words.split(), "--instances", "15"]
    return {
        f"the manual's comparison, {turn} process": process_seconds(
            [*command, "--max-evals", str(evals)], f"{folder}/comparison"
        )
        for turn in ("first", "later")
    }
