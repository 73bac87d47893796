"""Studies give the same results without undocumented calls, and when a later JAX breaks them."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga._jax import compat
from jaxga._jax.compat import conversions, runtime
from jaxga.objective.tracing.traced import trace
from tests.studies import BOWL

pytestmark = pytest.mark.core

STUDIES = """
import gc, json, logging, os, sys, warnings
import jax, jax.numpy as jnp, numpy as np

{prelude}

class Fallbacks(logging.Handler):
    names = set()

    def emit(self, record):
        self.names.add(record.getMessage().split()[0])

logging.getLogger("jaxga.compat").addHandler(Fallbacks())
logging.getLogger("jaxga.compat").setLevel(logging.DEBUG)

import jaxga
from scipy.optimize import Bounds
from jaxga._jax import arrays, target
from jaxga._jax.cache import executables
from jaxga._jax.compat.cobyqa import cobyqa

warnings.simplefilter("error", UserWarning)
found, bounds, centre = dict(), [(-3, 5)] * 2, np.array([1.5, -0.5])

def study(fn, dtype, workers=None, **options):
    problem, algorithm = jaxga.Problem(fn, bounds, **options), jaxga.RandomSearch(population_size=4)
    result = jaxga.run(algorithm, problem, max_evals=40, lanes=1, dtype=dtype, workers=workers)
    return [result.best_f.item(), *result.best_x.values.ravel().tolist(), result.evals.item()]

def bowl(x):
    return ((x - centre) ** 2).sum()

held = jax.jit(bowl)
held(np.zeros(2, np.float32))  # JAX now remembers its conversion of the centre
centre += 1
gc.freeze()  # which hides that conversion from a search
found["in JAX"] = study(bowl, "float32")
found["its value"] = [bowl(np.array(found["in JAX"][1:3]))]
found["on the host"] = study(bowl, "float64", host=True)
found["in a worker"] = study(bowl, "float64", workers=2, host=True)
if os.path.isdir(os.environ["JAXGA_CACHE"]):  # then load the programs from there
    executables._memory.clear()
found["again"] = study(bowl, "float64", host=True)

values = []
cobyqa(lambda x: values.append(bowl(x)) or values[-1], Bounds([-3, -3], [5, 5]), 1.0, 12)
found["COBYQA"] = values
with target.compiling_for(True):
    found["barrier"] = [jax.jit(jax.grad(lambda x: arrays.stored(x) ** 2))(3.0).item()]
try:
    jax.jit(lambda: study(bowl, "float32"))()
except TypeError as error:
    assert "cannot be traced" in str(error)
print(json.dumps([found, sorted(Fallbacks.names)]))
"""

# JAX's own modules keep what they have imported, so only jaxga meets these changes.
LATER_JAX = """
import jaxlib, loky.backend, types, weakref
for name in ("experimental.buffer_callback", "experimental.xla_metadata", "extend.core"):
    sys.modules[f"jax.{name}"] = None
jaxlib.xla_client = types.SimpleNamespace(make_cpu_client=lambda: None)
loky.backend.get_context = lambda: None
weakref.getweakrefs = lambda item: []
lowered_compile = jax.stages.Lowered.compile
jax.stages.Lowered.compile = lambda self: lowered_compile(self)
"""


def outcome(folder, prelude="", switch=""):
    """The studies' results, the functions that fell back, and whether programs were stored."""
    settings = os.environ | {"JAXGA_CACHE": str(folder), "JAXGA_INTERNALS": switch}
    command = [sys.executable, "-c", STUDIES.format(prelude=prelude)]
    found, fallbacks = json.loads(subprocess.check_output(command, env=settings))
    return found, set(fallbacks), any(folder.glob("*.program"))


def assert_same(found, usual):
    assert found.keys() == usual.keys()
    for name, values in usual.items():  # XLA's options may change how float32 is rounded
        np.testing.assert_allclose(found[name], values, rtol=1e-5, err_msg=name)


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    found, fallbacks, is_stored = outcome(tmp_path_factory.mktemp("cache"))
    assert (fallbacks, is_stored) == (set(), True)
    assert found["in JAX"][0] == pytest.approx(found["its value"][0], rel=1e-5)
    assert found["on the host"] == found["in a worker"] == found["again"]
    return found


@pytest.mark.slow
def test_studies_give_the_same_with_every_undocumented_call_switched_off(usual, tmp_path):
    found, fallbacks, is_stored = outcome(tmp_path / "cache", LATER_JAX, switch="off")
    assert (fallbacks, is_stored) == (set(), False)  # none of the broken calls was even tried
    assert_same(found, usual)


@pytest.mark.slow
def test_fallbacks_engage_by_themselves_on_a_later_jax(usual, tmp_path):
    found, fallbacks, is_stored = outcome(tmp_path / "cache", LATER_JAX)
    assert fallbacks == {
        *("calling_cpu", "compiler_flags", "direct", "_with_options", "is_available"),
        *("one_kernel", "on_cpu", "forget", "is_transforming", "process_context"),
    }
    assert not is_stored
    assert_same(found, usual)


@pytest.mark.slow
def test_a_conversion_that_the_fallback_cannot_drop_gets_a_warning(monkeypatch):
    monkeypatch.setattr(compat, "_SWITCH", "off")
    monkeypatch.setattr(conversions.jax, "clear_caches", lambda: None)  # other tests need them
    table, x = np.zeros(3), np.zeros(3, np.float32)
    kept = jax.make_jaxpr(lambda x: x + table)(x)
    with pytest.warns(UserWarning, match="JAX holds an earlier copy"):
        trace(lambda _, x: x + table, [], x)
    del kept


@pytest.mark.slow
def test_a_typed_key_in_a_state_is_refused_with_the_remedy():
    class Keeper(jaxga.RandomSearch):
        def init(self, key, x, fitness, space):
            return {"inner": super().init(key, x, fitness, space), "key": key}

        def ask(self, key, state, space):
            return super().ask(key, state["inner"], space)

        def tell(self, key, state, *told):
            return state | {"inner": super().tell(key, state["inner"], *told)}

        def members(self, state):
            return super().members(state["inner"])

    with pytest.raises(TypeError, match=r"Keeper keeps a typed random key in state.*key_data"):
        jaxga.run(Keeper(), BOWL, max_evals=10)


def test_a_misspelt_switch_is_refused():
    settings = os.environ | {"JAXGA_INTERNALS": "no"}
    command = [sys.executable, "-c", "import jaxga._jax.compat"]
    error = subprocess.run(command, env=settings, capture_output=True, text=True).stderr
    assert "JAXGA_INTERNALS='no' is not a choice" in error


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_shared_argument_holds_what_was_last_written(dtype):
    slot, argument = runtime.shared(np.zeros(3, dtype), runtime.calling_cpu())
    with jax.enable_x64(True):
        for value in (1, 2):
            slot[...] = value
            assert jax.jit(jnp.sum)(argument) == 3 * value
