"""Checkpoints, `merge`, `known=` and `Optimizer.load` have one idea of the same study."""

import argparse
import functools
import json
import types

import jax
import numpy as np
import pytest
import xarray as xr

import jaxga
from jaxga.objective.captures import Captures
from tests.studies import BOUNDS, CENTRE, SMALL_GGA, bowl

pytestmark = [pytest.mark.xdist_group("engine"), pytest.mark.slow]

DE = jaxga.DE(population_size=8)


def walled(x, wall):
    """No search comes near the wall, so no stored value shows where it is."""
    return 1e3 if abs(x[0] - wall) < 1e-9 else float(bowl(x, CENTRE))


class Model:
    def __init__(self, wall):
        self.wall, self.calls, self.cache = wall, 0, {}

    def __call__(self, x):
        self.calls += 1
        return self.cache.setdefault(x.tobytes(), walled(x, self.wall))


def in_a_global(wall, kind=lambda wall: wall, read="WALL"):
    names = {"walled": walled, "WALL": kind(wall), "__name__": "script"}
    return eval(f"lambda x: walled(x, {read})", names)


def in_a_module(wall):
    module = types.ModuleType("settings")
    module.wall = wall
    return module


FORMS = {
    "closure": lambda wall: lambda x: walled(x, wall),
    "whole number": lambda wall: (lambda n: lambda x: walled(x, n))(int(wall)),
    "default": lambda wall: lambda x, wall=wall: walled(x, wall),
    "partial": lambda wall: functools.partial(walled, wall=wall),
    "object with a counter and a cache": Model,
    "method": lambda wall: Model(wall).__call__,
    "global": in_a_global,
    "array": lambda wall: in_a_global(wall, np.atleast_1d, "WALL[0]"),
    "dict": lambda wall: in_a_global(wall, lambda wall: {"at": wall}, "WALL['at']"),
    "module": lambda wall: in_a_global(wall, in_a_module, "WALL.wall"),
    "command line": lambda wall: in_a_global(
        wall, lambda wall: argparse.Namespace(wall=wall, task=np.random.rand()), "WALL.wall"
    ),
    "decorated": lambda wall: functools.wraps(walled)(lambda x: walled(x, wall)),
}


def run(fn, algorithm=SMALL_GGA, seeds=(0,), **options):
    problem = fn if isinstance(fn, jaxga.Problem) else jaxga.Problem(fn, BOUNDS, host=True)
    return jaxga.run(algorithm, problem, seeds=seeds, max_evals=24, **options)


@pytest.mark.parametrize("form", FORMS)
def test_other_numbers_are_another_function_though_no_value_shows_it(form, tmp_path):
    make = FORMS[form]
    used = make(4.0)
    first = run(used, checkpoint=tmp_path)
    for same in used, make(4.0):
        assert run(same, checkpoint=tmp_path).equals(first)
        assert jaxga.merge([first, run(same, seeds=[1])]).seed.size == 2
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=r"holds other data .*trust_objective"):
        run(make(3.0), checkpoint=tmp_path)
    assert files == {path: path.read_bytes() for path in tmp_path.iterdir()}
    other = run(make(3.0), seeds=[1])
    with pytest.raises(ValueError, match="holds other data"):
        jaxga.merge([first, other])
    assert jaxga.merge([first, other], trust_objective=True).seed.size == 2


def test_values_settle_a_doubt_and_merge_has_none(tmp_path):
    def logging_to(path):
        return lambda x: walled(x, 4.0) if path else 0

    first = run(logging_to("node-1"), checkpoint=tmp_path)
    assert run(logging_to("node-2"), checkpoint=tmp_path).equals(first)
    with pytest.raises(ValueError, match="gives other values"):
        run(logging_to(""), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="may have changed: path holds"):
        jaxga.merge([first, run(logging_to("node-2"), seeds=[1])])


def sampler(f, bounds, max_evals, seed, reach=1.0):
    while True:
        f(reach * np.random.default_rng(seed).uniform(*np.transpose(bounds)))


def test_an_external_is_known_by_its_settings_and_code(tmp_path):
    def study(rival, **options):
        return run(Model(4.0), jaxga.External(rival), **options)

    first = study(functools.partial(sampler, reach=0.5), checkpoint=tmp_path)
    assert study(functools.partial(sampler, reach=0.5), checkpoint=tmp_path).equals(first)
    for other in functools.partial(sampler, reach=0.4), functools.partial(sampler):
        with pytest.raises(ValueError, match="has changed"):
            study(other, checkpoint=tmp_path)
        with pytest.raises(ValueError, match="has changed"):
            jaxga.merge([first, study(other, seeds=[1])])


def drifting(step):
    class Drift(jaxga.RandomSearch):
        def ask(self, key, state, space):
            return jaxga.Candidates.all(space.clip(state.population + step()))

    return Drift(population_size=4)


def as_from_other_versions(folder, python):
    """Nothing that follows the version of JAX, or of `python`, is as it would be now."""
    stored = json.loads((folder / "study.json").read_text())
    for own in stored["fingerprint"]["traces"].values():
        own |= dict.fromkeys(own, "other")
    for own in stored["fingerprint"]["captures"].values() if python else ():
        own |= {"python": "cpython-310", "code": dict.fromkeys(own["code"], "other")}
    (folder / "study.json").write_text(json.dumps(stored))


@pytest.mark.parametrize("python", [False, True])
def test_an_upgrade_refuses_no_study_and_accepts_no_edit(python, tmp_path):
    problem = jaxga.Problem(lambda x: bowl(x, CENTRE), BOUNDS)
    first = run(problem, drifting(lambda: 0.1), checkpoint=tmp_path)
    as_from_other_versions(tmp_path, python)
    with pytest.raises(ValueError, match=r"the algorithm.* has changed"):
        run(problem, drifting(lambda: 0.2), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="the objective"):
        run(
            jaxga.Problem(lambda x: bowl(x, -CENTRE), BOUNDS),
            drifting(lambda: 0.1),
            checkpoint=tmp_path,
        )
    assert run(problem, drifting(lambda: 0.1), checkpoint=tmp_path).equals(first)


def test_parts_from_two_versions_of_jax_merge_unless_they_were_edited(monkeypatch):
    def part(centre, seed):
        return run(jaxga.Problem(lambda x: bowl(x, centre), BOUNDS), seeds=[seed])

    first, version = part(CENTRE, 0), jax.__version__
    monkeypatch.setattr(jax, "__version__", "9.9.9")
    assert jaxga.merge([first, part(CENTRE, 1)]).jax_version == f"{version}, 9.9.9"
    with pytest.raises(ValueError, match="centre holds other data"):
        jaxga.merge([first, part(-CENTRE, 1)])


def test_runs_in_flight_of_another_state_are_refused_and_kept(tmp_path):
    def stopping(x):
        calls.append(x)
        if len(calls) == 20:
            raise KeyboardInterrupt
        return 0.0

    calls = []
    with pytest.raises(KeyboardInterrupt):
        run(stopping, checkpoint=tmp_path)
    (path,) = tmp_path.glob("lanes-*.npz")
    with np.load(path) as stored:
        arrays = {name: own for name, own in stored.items() if "fitness" not in name}
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match="another state"):
        run(stopping, checkpoint=tmp_path, trust_objective=True)
    assert path.exists()


def test_known_values_must_be_those_of_the_problem():
    def minimized(fn, limit=1, **options):
        options |= {"host": True, "max_evals": 16, "algorithm": DE, "polish": False}
        return jaxga.minimize(fn, BOUNDS, constraints=lambda x: limit - x[0], **options)

    first = minimized(model := Model(4.0))
    model.calls = 0
    assert minimized(model, known=first).nfev == model.calls
    assert minimized(lambda x: model(x), known=first).fun <= first.fun
    bare = first.evaluations[["g0", "value", "x1", "x0"]].copy()
    bare.attrs.clear()
    assert minimized(model, known=bare).fun <= first.fun
    for fn, limit, known in [
        (Model(3.0), 1, first),
        (Model(3.0), 1, first.evaluations),
        (lambda x: model(x) + 1, 1, first),
        (model, 2, first),
        (model, 2, bare),
    ]:
        with pytest.raises(ValueError, match=r"another problem.*trust_objective"):
            minimized(fn, limit, known=known)
    assert minimized(Model(3.0), known=first, trust_objective=True).fun <= first.fun


def test_a_saved_optimizer_knows_its_code(tmp_path):
    def options(step, wall):
        return {"algorithm": drifting(lambda: step), "constraints": lambda x: walled(x, wall) - 99}

    search = jaxga.Optimizer(BOUNDS, **options(0.1, 4.0))
    search.tell([bowl(x, CENTRE) for x in search.ask()])
    search.save(path := tmp_path / "search")
    assert jaxga.Optimizer.load(path, **options(0.1, 4.0)).result().fun == search.result().fun
    for other in options(0.2, 4.0), options(0.1, 3.0):
        with pytest.raises(ValueError, match=r"has changed.*trust_objective"):
            jaxga.Optimizer.load(path, **other)
        assert jaxga.Optimizer.load(path, trust_objective=True, **other).ask()


def test_further_instances_join_a_checkpoint_and_a_merge(tmp_path):
    def study(labels, shift=0, **options):
        centres = jaxga.Each({label: CENTRE + ord(label) % 3 + shift for label in labels})
        optimum = [0.0] * len(labels)
        problem = jaxga.Problem(counted, BOUNDS, args=(centres,), host=True, optimum=optimum)
        return run(problem, target=[-float(ord(label)) for label in labels], **options)

    def counted(x, centre):
        calls.append(0)
        return bowl(x, centre)

    calls = []
    whole, part = study("abc"), study("b", checkpoint=tmp_path)
    calls.clear()
    xr.testing.assert_equal(study("abc", checkpoint=tmp_path), whole)
    assert len(calls) <= 2 * 24 + 2
    xr.testing.assert_equal(study("ca", checkpoint=tmp_path), whole.sel(instance=["c", "a"]))
    xr.testing.assert_equal(jaxga.merge([study("a"), part, study("bc")]), whole)
    with pytest.raises(ValueError, match="of the instance b holds other data"):
        jaxga.merge([part, study("bc", 1, seeds=[1])])
    with pytest.raises(ValueError, match="the instances were"):
        study("z", checkpoint=tmp_path)


def test_a_checkpoint_takes_a_first_sweep_and_a_smaller_one_again(tmp_path):
    model = Model(4.0)
    sweeps = [None, {"p_mut": [0.1, 0.3]}, {"p_mut": [0.1, 0.3], "population_size": [12, 6]}]
    for sweep, runs in zip([*sweeps, *sweeps], [1, 1, 2, 0, 0, 0], strict=True):
        options = {"sweep": sweep, "keep_population": True}
        fresh, model.calls = run(model, **options), 0
        xr.testing.assert_equal(run(model, checkpoint=tmp_path, **options), fresh)
        assert 24 * runs <= model.calls <= 24 * runs + 2


def test_the_walk_ends_on_any_graph():
    ring = [Model(1.0) for _ in range(3000)]
    for index, model in enumerate(ring):
        model.cache = {"left": ring[index - 1], "right": ring[index - 7]}
    before = Captures.of({"fn": ring[0]})
    ring[1500].wall = 2.0
    assert len(before.numbers | before.others) < 100
    assert Captures.of({"fn": ring[0]}) != before


@pytest.mark.slow
def test_a_log_that_was_not_empty_is_no_part_of_the_objective(tmp_path):
    def study(log, weights):
        def logged(x):
            log.append(x)
            return sum(weight @ x for weight in weights)

        problem = jaxga.Problem(logged, [(0, 1)] * 2, host=True)
        search = jaxga.RandomSearch(population_size=12)
        return jaxga.run(search, problem, max_evals=12, checkpoint=tmp_path)

    weights = [np.ones(2), np.zeros(2)]
    first = study([np.zeros(2)], weights)
    assert study([np.ones(2)], weights).equals(first)
    with pytest.raises(ValueError, match=r"weights\[0\] holds other data"):
        study([np.zeros(2)], weights[::-1])
