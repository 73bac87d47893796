"""The author of an algorithm is told which step breaks which rule."""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import Candidates, draws, parameters
from jaxga.cli import main

PROBLEM = jaxga.Problem(jnp.sum, [(0, 1)] * 2)


class Sound(jaxga.Algorithm):
    population_size: int = parameters.size(4)
    rate: float = parameters.real(0.5)

    def ask(self, key, state, space):
        return Candidates.all(space.sample(key, 4))

    def tell(self, key, state, candidates, fitness, space):
        return state.challenged_by(candidates, fitness)


def broken(**steps):
    return type("Mine", (Sound,), steps)()


def asking(points):
    return {"ask": lambda self, *args: Candidates.all(points(self, *args))}


def telling(new_state):
    return {"tell": lambda self, key, state, asked, f, space: new_state(state, asked, f)}


def shifted(amount):
    return asking(lambda self, key, state, space: space.clip(space.sample(key, 4) + amount(key)))


def nothing(*args):
    pass


def unbatchable(key):
    return jax.pure_callback(lambda: np.float32(0), jax.ShapeDtypeStruct((), np.float32)) + (
        jax.pure_callback(
            np.float32, jax.ShapeDtypeStruct((), np.float32), jax.random.key_data(key)[0]
        )
    )


def host_noise(key):
    shape, rng = jax.ShapeDtypeStruct((), np.float32), np.random.default_rng(0)
    return jax.pure_callback(lambda: np.float32(rng.random()), shape)


def roulette(self, key, state, space):
    weights = state.fitness / state.fitness.sum()
    return space.clip(space.sample(key, 4)[0] + 0 * weights[:, None])


def in_box_units(self, key, state, space):
    return space.low + space.width * ((space.sample(key, 4) - space.low) / space.width)


def takes_all(state, asked, fitness):
    return state._replace(population=asked.x, fitness=fitness)


def unless_all_masked(new_state):
    def tell(state, asked, fitness):
        return jax.lax.cond(
            asked.mask.any(), lambda: new_state(state, asked, fitness), lambda: state
        )

    return telling(tell)


COUNTER = itertools.count()
OF_FORM = {
    "first_population returns None": {"first_population": nothing},
    r"first_population gives .* shape \(4,\)": {"first_population": lambda *_: jnp.zeros(4)},
    "init returns None": {"init": nothing},
    r"init gives a str as state\['mode'\]": {"init": lambda *_: {"mode": "fast"}},
    "ask returns None": {"ask": nothing},
    "ask returns float.*jaxga.Candidates": {
        "ask": lambda self, key, state, space: state.population
    },
    r"ask gives .* \(4, 1\) as the candidates": asking(lambda *_: jnp.zeros((4, 1))),
    r"ask gives bool of shape \(3,\) as the mask": {
        "ask": lambda self, key, state, space: Candidates(state.population, jnp.ones(3, bool))
    },
    "tell returns None": {"tell": nothing},
    "tell changes the structure": telling(lambda state, *_: tuple(state)),
    r"tell changes state.fitness from .* \(4,\) to .* \(1,\)": telling(
        lambda state, *_: state._replace(fitness=state.fitness[:1])
    ),
    "tell changes state.fitness from float64 .* to float32": telling(
        lambda state, *_: state._replace(fitness=state.fitness.astype(np.float32))
    ),
    "members returns None": {"members": nothing},
    "members gives .* as the fitness": {"members": lambda self, s: (s.population, s.fitness[1:])},
    "finalists returns None": {"finalists": nothing},
    "diagnostics returns None": {"diagnostics": nothing},
    "for_budget returns None": {"for_budget": nothing},
}
IN_THE_TRACE = {
    "ask is not a pure function: it uses NumPy's": shifted(lambda key: np.random.rand()),
    "ask is not a pure function: .* Python's": shifted(lambda key: random.random() > 2),
    "ask is not a pure function: two traces": shifted(lambda key: next(COUNTER)),
    "ask is not a pure function: two traces of it": shifted(
        lambda _: np.random.default_rng().random(3)
    ),
    "ask draws from a fixed key": shifted(lambda key: jax.random.normal(jax.random.key(1))),
    "ask uses one key for two draws": shifted(draws.normal),
    "ask uses one key for two draws, which": shifted(
        lambda key: sum(jax.random.normal(jax.random.split(key)[0], (n,)) for n in (1, 3))
    ),
    "init gives a typed key": {"init": lambda self, key, *_: key},
    "ask needs a traced value in Python": asking(lambda self, *_: 1 if self.rate > 0 else 2),
    r"ask raises .*\(under vmap\)": shifted(unbatchable),
    "members raises .* override members": {"init": lambda *_: (), **telling(lambda *_: ())},
}
IN_A_RUN = {
    "ask is not a pure function: the same arguments": shifted(host_noise),
    "ask gives points outside the bounds": asking(lambda _, key, state, s: s.sample(key, 4) + 9),
    "ask gives points with NaN.*on a bowl": shifted(lambda key: jnp.nan),
    "ask gives points with NaN.*a fixed variable": asking(in_box_units),
    "ask gives points with NaN.*values are infinite": asking(roulette),
    "ask gives points with NaN.*in float32": shifted(lambda key: 0 * jnp.exp(100.0)),
    "ask gives points with NaN or infinity": asking(
        lambda self, key, state, space: jax.vmap(space.clip)(state.population * jnp.nan)
    ),
    "ask proposes the same points": asking(lambda self, key, state, space: state.population),
    "tell does not ignore masked candidates: with all masked": telling(takes_all),
    "tell does not ignore .* their values": unless_all_masked(takes_all),
    "tell does not ignore .* become members": unless_all_masked(
        lambda state, asked, f: takes_all(state, asked, jnp.where(asked.mask, f, jnp.inf))
    ),
    "tell_constrained returns None": {"tell_constrained": nothing},
    "members gives a fitness that is not": {"members": lambda _, s: (s.population, -s.fitness)},
    "members .* follows_change": {"follows_change": True},
    "finalists gives points outside": {"finalists": lambda _, state, space: state.population + 9},
    "ask gives points with NaN.*infinite bounds": {"needs_box": False}
    | asking(lambda _, key, state, space: space.sample(key, 4) + 0 * space.width),
}


@pytest.mark.slow
@pytest.mark.parametrize("message", OF_FORM | IN_THE_TRACE | IN_A_RUN)
def test_the_check_names_the_step_and_the_rule(message, short_trials):
    with pytest.raises(ValueError, match=f"^Mine.{message}"):
        jaxga.check_algorithm(broken(**(OF_FORM | IN_THE_TRACE | IN_A_RUN)[message]))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("message", [m for m in OF_FORM if not m.startswith("members")])
def test_the_engine_refuses_a_wrong_form_while_it_traces(message):
    noisy = jaxga.Problem(lambda x, key: x.sum(), [(0, 1)] * 2, noisy=True)
    problem, algorithm = noisy if "finalists" in message else PROBLEM, broken(**OF_FORM[message])
    with pytest.raises(ValueError, match=f"^Mine.{message}"):
        jax.eval_shape(
            lambda key: jaxga.evolve(key, algorithm, problem, max_evals=99), jax.random.key(0)
        )


class Unusual(Sound):
    """Keeps the rules with a key and Python numbers in a dict, which it changes in place."""

    def init(self, key, population, fitness, space):
        words = jax.random.key_data(key)
        return {"key": words, "x": population, "f": fitness, "step": 0.5, "count": 0}

    def ask(self, key, state, space):
        shape = state["x"].shape
        step = jax.lax.cond(
            state["count"] % 2 == 0,
            lambda: jax.random.normal(state["key"], shape),
            lambda: jax.random.uniform(state["key"], shape),
        )
        return Candidates.all(
            space.clip(jax.random.permutation(key, state["x"]) + state["step"] * step)
        )

    def tell(self, key, state, candidates, fitness, space):
        wins, moves = candidates.mask & (fitness < state["f"]), candidates.mask.any()
        state["x"] = jnp.where(wins[:, None], candidates.x, state["x"])
        state["f"] = jnp.where(wins, fitness, state["f"])
        state["key"] = jnp.where(moves, jax.random.key_data(key), state["key"])
        state["step"] *= jnp.where(moves, 0.99, 1).astype(space.dtype)
        state["count"] += moves
        return state

    def members(self, state):
        return state["x"], state["f"]


@pytest.mark.slow
def test_an_unusual_algorithm_that_keeps_the_rules_passes(short_trials):
    assert jaxga.check_algorithm(Unusual()) is None


def test_the_command_reports_either_outcome(tmp_path, capsys, short_trials):
    file = tmp_path / "mine.py"
    file.write_text("import jaxga\nclass Mine(jaxga.DE):\n    def tell(self, *args): pass\n")
    assert main(["check", f"{file}:Mine"]) == 1
    assert "Mine.tell returns None" in capsys.readouterr().err
    assert main(["check", "random-search", "--set", "population_size=4"]) == 0
    assert "RandomSearch passes" in capsys.readouterr().out


class Failing(Sound):
    """Its candidates are NaN from a given generation on, and its `tell` ignores the mask."""

    start: int = parameters.integer(1000)

    def first_population(self, key, space):
        return space.sample(key, 4) * jnp.where(self.start == 0, jnp.nan, 1)

    def init(self, key, population, fitness, space):
        return population, fitness, jnp.int32(1)

    def ask(self, key, state, space):
        factor = jnp.where(state[2] >= self.start, jnp.nan, 1)
        return Candidates.all(space.clip(space.sample(key, 4) * factor))

    def tell(self, key, state, candidates, fitness, space):
        return candidates.x, fitness, state[2] + 1

    def members(self, state):
        return state[:2]

    def diagnostics(self, state):
        return {"count": state[2]}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Failing.tell takes in")
@pytest.mark.parametrize(
    ("start", "step", "host"),
    [
        (0, "first_population", False),
        (9, "ask", False),
        (1, "ask", True),
        (9, "ask", True),
    ],
)
def test_run_refuses_candidates_that_are_all_nan(start, step, host):
    problem = jaxga.Problem(lambda x: x.sum(), [(0, 1)] * 2, host=host)
    with pytest.raises(ValueError, match=f"Failing.{step} gives only points with NaN"):
        jaxga.run(
            Failing(start=start),
            problem,
            seeds=3,
            lanes=2,
            max_evals=99,
            target=0,
            keep_population=True,
        )


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_run_warns_of_a_tell_that_ignores_the_mask_and_shields_lanes_that_wait(host):
    problem = jaxga.Problem(lambda x: x.sum(), [(0, 1)] * 2, host=host)
    with pytest.warns(
        UserWarning, match="Failing.tell takes in candidates that are masked"
    ) as told:
        runs = jaxga.run(
            Failing(), problem, seeds=8, lanes=2, max_evals=400, target=0.2, keep_population=True
        )
    assert len(told) == 1
    assert len(np.unique(runs.generations)) > 1
    assert (runs["count"] == runs.generations + 1).all()
    assert "takes_masked" not in runs


@pytest.mark.slow
def test_it_warns_of_that_with_constraints_too():
    problem = jaxga.Problem(lambda x: x.sum(), [(0, 1)] * 2, constraints=lambda x: 0.5 - x)
    with pytest.warns(UserWarning, match="takes in candidates that are masked"):
        jaxga.run(Failing(), problem, max_evals=40, keep_population=True)


@pytest.mark.slow
def test_evolve_answers_nan_for_candidates_that_are_all_nan():
    outcome = jaxga.evolve(jax.random.key(0), Failing(start=3), PROBLEM, max_evals=99)
    assert np.isnan(outcome.best_f)
    assert outcome.evals == 12


class SometimesNan(jaxga.RandomSearch):
    def first_population(self, key, space):
        return space.sample(key, self.population_size).at[0].set(jnp.nan)

    def ask(self, key, state, space):
        return jaxga.Candidates.all(space.clip(self.first_population(key, space)))


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_a_candidate_with_nan_is_a_failed_evaluation_and_no_corner(host):
    def corner(x):
        assert not host or x.all()
        return x.sum()

    problem = jaxga.Problem(corner, [(0, 5)] * 4, host=host)
    study = {"seeds": 4, "max_evals": 80, "keep_population": True}
    runs = jaxga.run(SometimesNan(population_size=8), problem, **study)
    assert (runs.evals == 80).all()
    assert (runs.best_f > 0).all()
    assert (runs.population > 0).all()
