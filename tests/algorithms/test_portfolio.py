"""The search of `minimize`, in which a differential evolution takes turns with `NicheSearch`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxga
from jaxga.algorithms.niche_search import Portfolio
from jaxga.engine.driver.supervisor import Supervisor
from jaxga.problems import functions

DIM, SEEDS = 6, 24
TURN = stats.special_ortho_group.rvs(DIM, random_state=0)


def landscape(x, is_smooth):
    z = TURN @ (x - 7)
    rugged = functions.ackley(z[:3]) + functions.schaffer_f7(z[3:])
    return jnp.where(is_smooth, functions.rosenbrock(z / 20 + 1), rugged)


def study(is_smooth, max_evals):
    def turns(state):
        return {"evolves": state.evolution.is_running, "members": state.evolution.size}

    problem = jaxga.Problem(landscape, [(-100, 100)] * DIM, args=(np.bool_(is_smooth),))
    return jaxga.run(Portfolio(), problem, seeds=SEEDS, max_evals=max_evals, watch=turns)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_evolution_takes_over_where_the_search_has_stalled():
    runs = study(False, 12_000)
    assert runs.evolves.max("evaluation").mean() > 0.8
    assert runs.members.where(runs.evolves == 1).min("evaluation").median() < 20
    # Of 100 runs all got there, and 3 of the search alone.
    assert (runs.best_f < 1e-2).sum() >= 0.9 * SEEDS - 3 * (SEEDS * 0.9 * 0.1) ** 0.5


@pytest.mark.slow
@pytest.mark.optimised
def test_the_search_keeps_the_budget_while_it_succeeds_or_if_little_is_left():
    runs = study(True, 12_000)
    waiting = runs.history.where(runs.evolves == 1).max("evaluation").dropna("seed")
    assert len(waiting) > SEEDS / 2
    assert waiting.median() < 1e-6
    assert study(False, 4500).evolves.max() == 0


def test_a_local_search_has_the_time_to_settle_in_a_corner_of_constraints():
    def sides(x):
        return TURN @ (x - 1)

    def cost(x):
        return jnp.sum((sides(x) - 1) ** 2 - 1) * 1000

    problem = jaxga.Problem(cost, [(-5, 5)] * DIM, constraints=sides)
    runs = jaxga.run(Portfolio(), problem, seeds=SEEDS, max_evals=10_000, target=1e-8)
    # Nine in ten take under 3,500 evaluations, and nearly all 10,000 if the evolution cuts in.
    assert runs.evals.median() < 5000


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [0, 1])
def test_a_turn_of_the_evolution_ignores_masked_trials_and_stays_in_bounds(constraints):
    space = jaxga.Problem(np.sum, [(0, 1), (2, 2), (-3, 3)]).space()
    space, search = type(space)(**vars(space) | {"constraints": constraints}), Portfolio()

    def step(state, key, mask=True):
        asked = search.ask(key, state, space)
        asked, f = asked._replace(mask=asked.mask & mask), asked.x.sum(axis=1)
        if constraints:
            told = f, f, -jnp.ones((len(f), 1))
            return search.tell_constrained(key, state, asked, *told, space), asked.x
        return search.tell(key, state, asked, f, space), asked.x

    def fitness(x):
        return x.sum(axis=1)

    first = search.first_population(key := jax.random.key(0), space)
    state = search.init(key, first, fitness(first), space)
    state = state._replace(evolution=state.evolution._replace(horizon=jnp.int32(2000)))
    step, asked = jax.jit(step), []
    for key in jax.random.split(jax.random.key(1), 40):
        state, x = step(state, key, True)
        asked.append(x)
    assert state.evolution.spent == 40 * len(x)
    np.testing.assert_array_equal(np.array(asked), space.clip(np.array(asked)))
    assert state.search.best_f == min(fitness(np.vstack([first, *asked]))) < -0.95
    chex.assert_trees_all_equal(step(state, key, False)[0], state)


def test_its_schedule_fits_what_the_multistart_has_left(monkeypatch):
    seen = []

    def note(supervisor, *_):
        (job,) = supervisor._jobs
        run = job.plan.inputs(job.plan.groups[0], np.zeros(1, int))
        seen.extend([run.algorithm.budget.item(), job.plan.context.limits.max_evals.item()])

    monkeypatch.setattr(Supervisor, "execute", note)
    found = jaxga.minimize(lambda x: x @ x, [(-5, 4)] * 2, host=True, max_evals=5000)
    assert seen[0] == seen[1] <= 5000 - found.nfev < 5000
