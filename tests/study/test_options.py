"""Every option at every entry point: it has its effect, or it is refused by name."""

import concurrent.futures
import dataclasses
import functools
import inspect
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxga
from jaxga.engine.plan.study import Study
from tests.studies import BOUNDS, CENTRE, SMALL_GGA, bowl

SEARCH = jaxga.RandomSearch(population_size=8)
PROBLEM_OPTIONS = {field.name for field in dataclasses.fields(jaxga.Problem) if field.kw_only}
STUDIES, SOLVERS = {"run", "compare", "tune"}, {"minimize", "find_optima"}
CALLS = STUDIES | SOLVERS
ALL = CALLS | {"Optimizer", "evolve"}


class Found(NamedTuple):
    f: Any
    evals: Any
    whole: Any


def split(fn, options):
    own = {name: options.pop(name) for name in PROBLEM_OPTIONS & options.keys()}
    return jaxga.Problem(fn, BOUNDS, **own), options


def study(call, fn, algorithm=SEARCH, **options):
    problem, options = split(fn, {"host": True, "history": 0, "lanes": 1} | options)
    return call(algorithm, problem, **options)


def run(fn, **options):
    runs = study(jaxga.run, fn, **options)
    return Found(runs.best_f.values.squeeze(), runs.evals.values.max(), runs)


def compare(fn, **options):
    runs = study(jaxga.compare, fn, **options)
    return Found(runs.best_f.values.squeeze(), runs.evals.values.max(), runs)


def tune(fn, algorithm=SEARCH, **options):
    ranges = {"population_size": [algorithm.population_size]}
    options = {"ranges": ranges, "seeds": 1} | options
    table = study(jaxga.tune, fn, algorithm, **options).table
    if table.attrs.get("unfinished"):
        return Found(math.nan, 0, table)
    tuned = table.loc["test"].iloc[0]
    return Found(tuned.f_median, tuned.evals / tuned.runs, tuned)


def minimize(fn, **options):
    found = jaxga.minimize(fn, BOUNDS, **{"host": True, "algorithm": SEARCH} | options)
    return Found(found.fun, np.max(found.nfev), found)


def find_optima(fn, **options):
    found = jaxga.find_optima(fn, BOUNDS, **{"host": True} | options)
    return Found(found.fun, found.nfev, found)


def optimizer(fn, **options):
    search = jaxga.Optimizer(BOUNDS, **{"algorithm": SEARCH} | options)
    while points := search.ask():
        search.tell([fn(x, *options.get("args", ())) for x in points])
    return Found(search.result().fun, search.result().nfev, search.result())


def evolve(fn, algorithm=SEARCH, **options):
    problem, options = split(fn, options)
    found = jaxga.evolve(jax.random.key(0), algorithm, problem, **options)
    return Found(np.asarray(found.best_f), np.max(found.evals), found._asdict())


ENTRY_POINTS = {call.__name__: call for call in (run, compare, tune, minimize, find_optima, evolve)}
ENTRY_POINTS["Optimizer"] = optimizer


def plain(x):
    return bowl(x, CENTRE)


def noisy(x, key=None, rng=None):
    return plain(x) + 0.01 * (0 if rng is None else rng.normal())


def brittle(x):
    return plain(x) if x[0] > 3 else 1 / 0


def in_a_worker(x):
    return float(threading.current_thread() is not threading.main_thread())


def holds(*names):
    return lambda found: any(found.whole.get(name) is not None for name in names)


class Case(NamedTuple):
    """A value of an option, the entry points that take it, and how its effect shows."""

    value: Any
    takers: set[str]
    effect: Callable[[Found], Any]
    fn: Callable[..., Any] = plain
    others: dict[str, Any] = {}  # noqa: RUF012
    has_no_trace: set[str] = set()  # noqa: RUF012
    """Those whose result has no place for the effect, which must take it and still search."""


NEAR = 3  # the best of 24 points is higher in 1 of 200 seeds, and a single one in 8 of 10
FEW, TUNE = {"max_evals": 4}, {"tune"}
WITH_SLOPES = {"jac": lambda x: 2 * (x - CENTRE), "max_evals": 200}
CASES = {
    # Of a problem. With none of them, the best of 64 points is below 1.
    "args": Case((CENTRE + 20,), ALL, lambda found: found.f > 400, bowl),
    "Each": Case(
        (jaxga.Each([CENTRE + 20, CENTRE + 30]),),
        ALL - {"find_optima", "Optimizer"},
        lambda found: np.mean(found.f) > 1000,
        bowl,
    ),
    "maximize": Case(True, ALL, lambda found: found.f > 15),
    "init_bounds": Case([(4.9, 5), (1.9, 2)], ALL, lambda found: found.f > 17, others=FEW),
    "x0": Case(CENTRE, ALL, lambda found: found.f == 0, others=FEW),
    "names": Case(
        ["a", "b"], ALL, lambda found: "b" in found.whole["variable"], plain, {}, ALL - {"run"}
    ),
    "integrality": Case(True, ALL, lambda found: found.f % 1 == 0.5),
    "constraints": Case(LinearConstraint([[1, 0]], 3, 5), ALL, lambda found: 2.24 < found.f < 9),
    "equality_tol": Case(
        2.5,
        ALL,
        lambda found: 2.24 < found.f < 9,
        others={"constraints": LinearConstraint([[1, 0]], 5.5, 5.5)},
    ),
    "noisy": Case(True, ALL, holds("fun_se", "best_f_se"), noisy, {"max_evals": 200}, TUNE),
    "dynamic": Case(
        True,
        STUDIES | {"evolve"},
        lambda found: found.f >= 500,
        lambda x, t: plain(x) + 100 * t,
        {"algorithm": SMALL_GGA},
    ),
    "period": Case(
        60,
        STUDIES | {"evolve"},
        lambda found: 1000 <= found.f < 2000,
        lambda x, t: plain(x) + 1000 * (t > 60),
        {"algorithm": SMALL_GGA, "dynamic": "evaluations"},
    ),
    "optimum": Case(
        lambda t: 0.0,
        STUDIES | {"evolve"},
        holds("offline_error"),
        lambda x, t: plain(x),
        {"algorithm": SMALL_GGA, "dynamic": "evaluations", "period": 60},
        TUNE | {"evolve"},
    ),
    "residuals": Case(True, ALL - {"Optimizer"}, lambda f: 0 <= f.f < 1, lambda x: x - CENTRE),
    "jac": Case(
        True, ALL - {"Optimizer"}, lambda f: 0 <= f.f < 1, lambda x: (plain(x), 2 * (x - CENTRE))
    ),
    "host": Case(True, CALLS, lambda found: found.f == 1, lambda x: float(type(x) is np.ndarray)),
    "vectorized": Case(
        True, ALL - {"Optimizer"}, lambda found: found.f == 2, lambda x: 0 * x[..., 0] + x.ndim
    ),
    "on_error": Case("nan", CALLS, lambda found: found.f > 2.24, brittle),
    "eval_timeout": Case(
        1e-9,
        CALLS,
        lambda found: not found.f < math.inf,
        plain,
        {"on_error": "nan", "max_evals": 1},
    ),
    # Of a study.
    "max_evals": Case(21, ALL, lambda found: found.evals == 21),
    "max_generations": Case(2, STUDIES, lambda found: found.evals == 24),
    "target": Case(50.0, ALL - {"find_optima", "evolve"}, lambda found: found.evals == 8),
    "max_seconds": Case(0.1, CALLS, lambda found: found.evals < 1e9, plain, {"max_evals": 1e9}),
    "seeds": Case(3, STUDIES, lambda found: len(set(found.f)) == 3, has_no_trace=TUNE),
    "sweep": Case({"population_size": [8]}, STUDIES - TUNE, holds("population_size")),
    "targets": Case([1], STUDIES, holds("hit_evals"), has_no_trace=TUNE),
    "history": Case(64, STUDIES | {"evolve"}, holds("history"), has_no_trace=TUNE),
    "keep_population": Case(True, STUDIES, holds("population"), has_no_trace=TUNE),
    "record": Case(
        lambda x, f: f[0], STUDIES, holds("record"), plain, {"max_generations": 2}, TUNE
    ),
    "record_every": Case(
        2,
        STUDIES,
        lambda found: found.whole.generation.values.tolist() == [0, 2, 4],
        others={"record": lambda x, f: f[0], "max_generations": 4},
        has_no_trace=TUNE,
    ),
    "watch": Case(True, STUDIES, holds("spread"), others={"history": 8}, has_no_trace=TUNE),
    "workers": Case(concurrent.futures.ThreadPoolExecutor(2), CALLS, lambda f: f.f, in_a_worker),
    "dtype": Case(
        "float32",
        ALL - {"evolve"},
        lambda found: float(np.float32(found.f)) == found.f,
        lambda x: x[0],
    ),
    "lanes": Case(1, STUDIES, lambda found: found.whole.lanes == "[1]", has_no_trace=TUNE),
    # Of minimize and find_optima.
    "algorithm": Case(SMALL_GGA, ALL - {"find_optima"}, lambda found: 32 < found.evals <= 64),
    "polish": Case(False, SOLVERS, lambda found: found.whole.njev == 0, others=WITH_SLOPES),
    "absolute_sigma": Case(
        True,
        SOLVERS,
        lambda found: np.allclose(found.whole.x_se, 1),
        lambda x: x - CENTRE,
        {"residuals": True},
    ),
    "stop_after": Case(
        1,
        {"minimize"},
        lambda found: found.evals < 99,
        plain,
        {"algorithm": None, "max_evals": 999},
    ),
    "callback": Case(lambda so_far: True, SOLVERS, lambda found: "callback" in found.whole.message),
    "known": Case(([CENTRE], [0.0]), SOLVERS, lambda found: found.f == 0, others=FEW),
    "margin": Case(0.5, {"find_optima"}, lambda found: len(found.whole.xl) == 1),
    "max_optima": Case(512, {"find_optima"}, lambda found: not found.whole.archive_full),
}
# Their effects lie outside the result, and each has a test below.
OUTSIDE = {"checkpoint": CALLS, "trust_objective": CALLS, "checkpoint_every": STUDIES}
OUTSIDE["progress"] = CALLS
SEEDS = {"seed": 1, "rng": np.random.default_rng(0)}
# These would compile NicheSearch anew, and `minimize` takes them through the same code.
COMPILING = "known x0 integrality constraints equality_tol on_error eval_timeout dtype"
COMBINATIONS = [
    (name, entry)
    for name in CASES
    for entry in ENTRY_POINTS
    if not (entry == "find_optima" and name in COMPILING.split())
]


def test_the_table_has_every_option():
    calls = jaxga.run, jaxga.minimize, jaxga.find_optima, jaxga.Optimizer, jaxga.evolve
    parameters = [p for call in calls for p in inspect.signature(call).parameters.values()]
    names = {p.name for p in parameters if p.kind == p.KEYWORD_ONLY} | PROBLEM_OPTIONS
    assert names == {*CASES, *OUTSIDE, *SEEDS} - {"Each"}


def test_run_has_the_defaults_that_the_other_entry_points_fill_in():
    supervised = {"max_seconds": None, "progress": None}
    assert jaxga.run.__kwdefaults__ == Study.of.__kwdefaults__ | supervised


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The objective failed", "ignore:.*(max_seconds|equality_tol)")
@pytest.mark.parametrize(("name", "entry"), COMBINATIONS)
def test_an_option_works_or_is_refused_by_name(name, entry):
    case, call = CASES[name], ENTRY_POINTS[entry]
    options = {"max_evals": 64, "args" if name == "Each" else name: case.value} | case.others
    if entry not in case.takers:
        options = {key: options[key] for key in options if key not in case.others or key == name}
        with pytest.raises((TypeError, ValueError), match=name):
            call(case.fn, **{"max_evals": 64} | options)
    elif entry in case.has_no_trace:
        assert 0 < call(case.fn, **options).f < NEAR
    else:
        assert case.effect(call(case.fn, **options))


@pytest.mark.parametrize("entry", ENTRY_POINTS)
@pytest.mark.parametrize("name", SEEDS)
def test_a_seed_gives_other_points(name, entry):
    call, option = functools.partial(ENTRY_POINTS[entry], plain, max_evals=16), {name: SEEDS[name]}
    if entry in SOLVERS | {"Optimizer"}:
        assert call().f == call().f != call(**option).f
    else:
        with pytest.raises((TypeError, ValueError), match=name):
            call(**option)


@pytest.mark.parametrize("entry", sorted(SOLVERS))
def test_without_the_option_there_is_a_polish(entry):
    assert ENTRY_POINTS[entry](plain, **WITH_SLOPES).whole.njev > 0


@pytest.mark.slow
@pytest.mark.parametrize("entry", ENTRY_POINTS)
@pytest.mark.parametrize("name", OUTSIDE)
def test_an_option_whose_effect_lies_outside_the_result(name, entry, tmp_path, capsys):
    call, calls = ENTRY_POINTS[entry], []

    def counted(x):
        return calls.append(x) or plain(x)

    if entry not in OUTSIDE[name]:
        with pytest.raises(TypeError, match=name):
            call(plain, max_evals=64, **{name: None})
    elif name == "progress":
        call(plain, max_evals=64, progress=True)
        assert "%|" in capsys.readouterr().err
    elif name == "checkpoint_every":
        with pytest.raises(ValueError, match="checkpoint_every=-1 is not allowed"):
            call(plain, max_evals=64, checkpoint=tmp_path, checkpoint_every=-1)
    else:
        first = call(counted, max_evals=64, checkpoint=tmp_path)
        calls.clear()
        edited = functools.wraps(counted)(lambda x: counted(x))  # a comparison goes by the name
        fn = edited if name == "trust_objective" else counted
        again = call(fn, max_evals=64, checkpoint=tmp_path, trust_objective=fn is not counted)
        assert again.f == first.f
        assert len(calls) < 8
