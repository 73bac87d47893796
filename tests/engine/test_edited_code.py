"""A program is known by what it computes: an edit gives the new behaviour, or a refusal."""

import collections
import functools
import itertools
import os
import random
import shutil
import subprocess
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

import jaxga
from jaxga._jax import provenance
from jaxga._jax.cache import executables

LINE = jaxga.problems.Benchmark(
    lambda x: x[0], [(0, 1000)], name="line", optimum=0, optima=np.zeros((1, 1))
)

SOURCE = """
import functools, os, types
import jax, jax.numpy as jnp, numpy as np
import jaxga

GLOBAL, IN_JIT, IN_LOOP, IN_RULE, SCHEDULED = 0, 0, 0, 0, 0
ARRAY, TABLE, CONFIG = np.zeros(600), {"entry": 0}, types.SimpleNamespace(value=0)
library = types.ModuleType("library")
library.operator = lambda: 0

def helper(): return 0
def with_default(value=0): return value
def enclosing(cell=0): return lambda: cell
closure, bound = enclosing(), functools.partial(with_default, value=0)
jitted = jax.jit(lambda zero: zero + IN_JIT)
def body(_, total): return total + IN_LOOP
batched = jax.custom_batching.custom_vmap(lambda zero: zero)
batched.def_vmap(lambda size, _, zero: (zero + IN_RULE, True))

class Options:
    value = 0

class Mixin:
    def inherited(self): return 0

class Edited(Mixin, jaxga.Algorithm):
    options: object = jaxga.parameters.static(Options())
    schedule: object = jaxga.parameters.static(lambda: SCHEDULED)
    rate: float = jaxga.parameters.real(0.0)
    attribute, fitted = 0, 0
    static = staticmethod(lambda: 0)
    of_class = classmethod(lambda cls: 0)
    computed = property(lambda self: 0)

    def method(self): return 0
    def for_budget(self, *limits): return type(self)(rate=self.fitted)

    def first_population(self, key, space):
        zero = 0 * self.rate
        total = (
            GLOBAL + (zero + ARRAY)[-1] + TABLE["entry"] + CONFIG.value + library.operator()
            + helper() + with_default() + closure() + bound() + jitted(zero) + batched(zero)
            + jax.lax.fori_loop(0, 1, body, zero) + self.options.value + self.schedule()
            + self.attribute + self.static() + self.of_class() + self.computed + self.method()
            + self.inherited() + self.rate + int(os.environ.get("EDITED_ALGORITHM", 0))
        )
        return jnp.full((1, 1), total)

    def ask(self, key, state, space): return jaxga.Candidates.all(state.population)
    def tell(self, key, state, candidates, fitness, space): return state
"""
EDITS = [
    "GLOBAL = 1",
    "IN_JIT = 1",
    "IN_LOOP = 1",
    "IN_RULE = 1",
    "SCHEDULED = 1",
    "ARRAY[-1] = 1",
    "TABLE['entry'] = 1",
    "CONFIG.value = 1",
    "library.operator = lambda: 1",
    "helper.__code__ = (lambda: 1).__code__",
    "with_default.__defaults__ = (1,)",
    "closure.__closure__[0].cell_contents = 1",
    "bound.keywords['value'] = 1",
    "Edited().options.value = 1",
    "Edited.attribute = 1",
    "Edited.fitted = 1",
    "Edited.static = staticmethod(lambda: 1)",
    "Edited.of_class = classmethod(lambda cls: 1)",
    "Edited.computed = property(lambda self: 1)",
    "Edited.method = lambda self: 1",
    "Mixin.inherited = lambda self: 1",
    "os.environ['EDITED_ALGORITHM'] = '1'",
]


def point(algorithm, problem=LINE, **options):
    return jaxga.run(algorithm, problem, max_evals=1, history=0, lanes=2, **options).best_x.item()


@pytest.mark.slow
def test_every_edit_is_run_and_ends_the_checkpoint_of_the_old_code(tmp_path, monkeypatch):
    monkeypatch.setenv("EDITED_ALGORITHM", "0")
    module, rng = {"__name__": "edited"}, random.Random(0)
    exec(SOURCE, module)
    edits, done = rng.sample(EDITS, len(EDITS)), 0
    assert point(module["Edited"](), checkpoint=tmp_path / "0") == 0
    while group := edits[done : done + 9]:
        exec("\n".join(group), module)
        if rng.random() < 0.5:  # as in a new process, which has only the programs on disk
            monkeypatch.setattr(executables, "_memory", collections.OrderedDict())
        with pytest.raises(ValueError, match=r"the algorithm.* has changed"):
            point(module["Edited"](), checkpoint=tmp_path / str(done))
        done += len(group)
        assert point(module["Edited"](), checkpoint=tmp_path / str(done)) == done, group


def at(place):
    class Fixed(jaxga.RandomSearch):
        def first_population(self, key, space):
            return jnp.full((1, 1), place())

        def ask(self, key, state, space):  # a draw takes long to trace
            return jaxga.Candidates.all(state.population)

    return Fixed(population_size=1)


@pytest.mark.slow
def test_the_same_code_written_again_compiles_nothing_and_resumes(tmp_path, counts):
    point(at(lambda: 3.0), checkpoint=tmp_path)
    before = counts.compiles
    assert point(at(lambda: 1 + 2.0), checkpoint=tmp_path, seeds=[1]) == 3
    assert counts.compiles == before


@pytest.mark.slow
def test_two_algorithms_of_one_name_stay_apart_in_a_comparison():
    rivals = {"a": at(lambda: 3.0), "b": at(lambda: 4.0)}
    runs = jaxga.compare(rivals, [LINE], max_evals=1, history=0, lanes=2)
    assert runs.best_f.values.ravel().tolist() == [3, 4]


@pytest.mark.slow
def test_a_callback_in_an_algorithm_is_never_stale_and_a_checkpoint_sees_its_data(tmp_path):
    def calling(value):
        like = jax.ShapeDtypeStruct((), np.float32)
        return at(lambda: jax.pure_callback(lambda: np.float32(value), like).astype(float))

    assert [point(calling(1), checkpoint=tmp_path), point(calling(2))] == [1, 2]
    with pytest.raises(ValueError, match="value holds other data"):
        point(calling(2), checkpoint=tmp_path)


@pytest.mark.slow
def test_an_edited_record_is_run_and_refused_by_a_checkpoint(tmp_path):
    settings = types.SimpleNamespace(level=1.0)

    def recorded(**options):
        options |= {"record": lambda *_: settings.level, "max_generations": 0, "lanes": 1}
        return jaxga.run(jaxga.RandomSearch(population_size=1), LINE, **options).record.item()

    assert recorded(checkpoint=tmp_path) == 1
    settings.level = 2.0
    assert recorded() == 2
    with pytest.raises(ValueError, match="record has changed"):
        recorded(checkpoint=tmp_path)


@pytest.mark.slow
def test_a_patched_built_in_is_run_and_leaves_no_trace(monkeypatch):
    search = jaxga.RandomSearch(population_size=1)
    usual = point(search)
    with monkeypatch.context() as patch:
        patch.setattr(jaxga.draws, "uniform", lambda key, shape, dtype: jnp.full(shape, 0.5))
        assert point(search) == 500
    assert provenance.is_unpatched()
    assert point(search) == usual != 500


@pytest.mark.slow
@pytest.mark.parametrize(
    "impure",
    [np.random.rand, random.random, np.random.default_rng(0).random, itertools.count().__next__],
)
def test_numbers_that_would_be_frozen_into_the_program_are_refused(impure):
    class Impure(jaxga.RandomSearch):
        def ask(self, key, state, space):
            return jaxga.Candidates.all(state.population + impure())

    with pytest.raises(ValueError, match="Impure's ask changes from one call to the next"):
        point(Impure())
    with pytest.raises(ValueError, match="record changes"):
        jaxga.run(jaxga.RandomSearch(), LINE, max_generations=1, record=lambda *_: 1.0 * impure())


def by_custom_vmap(value):
    fn = jax.custom_batching.custom_vmap(lambda x: x[0])
    fn.def_vmap(lambda size, _, x: (jnp.full(size, value * (size > 2), x.dtype), True))
    return fn


def by_primitive(value):
    primitive = Primitive("users")
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, lambda _, x: [x])
    batching.primitive_batchers[primitive] = lambda xs, axes: (0 * xs[0] + value, axes[0])
    return lambda x: primitive.bind(x[0])


def by_callback(value):
    def fn(x):
        def batch_shows(x):
            return np.full(x.shape, 1.0 + (x.ndim > 0))

        method = {1: "sequential", 2: "expand_dims"}[value]
        return jax.pure_callback(batch_shows, x[0], x[0], vmap_method=method)

    return fn


@pytest.mark.slow
@pytest.mark.parametrize("objective", [by_custom_vmap, by_primitive, by_callback])
def test_an_objective_is_known_by_what_it_does_under_vmap(objective):
    search = functools.partial(jaxga.run, jaxga.RandomSearch(population_size=4), max_evals=4)
    for value in (1, 2):
        problem = jaxga.Problem(objective(value), [(0, 1)], host=False)
        assert search(problem, lanes=1, history=0).best_f.item() == value


def test_every_setting_of_jax_that_can_change_a_program_is_in_its_key():
    usual = executables.described("", ())
    with jax.log_compiles():
        assert executables.described("", ()) == usual
    with jax.softmax_custom_jvp(not jax.softmax_custom_jvp.value), jax.log_compiles():
        assert executables.described("", ()) != usual


def entry_of(program, folder, **variables):
    """The path at which a new process that has run `program` would store a program."""
    program += "\nfrom jaxga._jax.cache import store\nprint(store._path('key'))"
    environment = os.environ | {"PYTHONPATH": str(folder)} | variables
    command = [sys.executable, "-c", program]
    return subprocess.check_output(command, env=environment, cwd=folder, text=True).strip()


@pytest.mark.slow
def test_a_key_has_the_flags_that_xla_started_with():
    root, flags = Path(jaxga.__file__).parents[1], "--xla_cpu_enable_fast_math=true"
    start = "import os, jax; jax.jit(abs)(1)\n"
    plain, flagged = entry_of(start, root), entry_of(start, root, XLA_FLAGS=flags)
    assert entry_of(f"{start}os.environ['XLA_FLAGS'] = {flags!r}", root) == plain != flagged


@pytest.mark.slow
def test_a_process_whose_source_has_been_upgraded_stores_nothing(tmp_path):
    shutil.copytree(Path(jaxga.__file__).parent, tmp_path / "jaxga")
    upgrade = "import jaxga\nwith open('jaxga/algorithms/de.py', 'a') as file: file.write('#')"
    before, during, after = (entry_of(program, tmp_path) for program in ("", upgrade, ""))
    assert during == "None"
    assert len({before, during, after}) == 3
