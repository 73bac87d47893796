"""Shared noise on a policy with a random start: diagonal CMA-ES here and in evosax.

A network of 81 weights swings a pendulum up, from a random angle and speed. Each search has the
same population, first step and number of rollouts. The table gives the mean cost of its answer on
starts that it never saw. The part `evosax` needs the extra `peers`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import Experiment, mean_interval, median_interval

import jaxga

HIDDEN = 16
WEIGHTS = 5 * HIDDEN + 1
STEPS = 200
POPULATION = 32
FIRST_STEP = 0.5
HELD_OUT = 512
SHARING = {"shared": "shared", "fresh": True}


def cost(weights, key):
    """Of one rollout, with the dynamics and the cost of Gymnasium's pendulum."""
    inner = weights[: 4 * HIDDEN].reshape(4, HIDDEN)
    outer = weights[4 * HIDDEN :]

    def step(state, _):
        angle, speed = state
        hidden = jnp.tanh(jnp.array([jnp.cos(angle), jnp.sin(angle), speed, 1]) @ inner)
        torque = 2 * jnp.tanh(hidden @ outer[:-1] + outer[-1])
        tilt = (angle + np.pi) % (2 * np.pi) - np.pi
        loss = tilt**2 + 0.1 * speed**2 + 0.001 * torque**2
        speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
        return (angle + 0.05 * speed, speed), loss

    angle, speed = jax.random.uniform(key, (2,), weights.dtype, -1, 1)
    return jax.lax.scan(step, (np.pi * angle, speed), length=STEPS)[1].sum()


def ours(experiment):
    """The race that ends a noisy run is part of its rollouts."""
    seeds, rollouts = _size(experiment)
    search = jaxga.CMAES(population_size=POPULATION, sigma=FIRST_STEP / 2, diagonal=True)
    answers = {}
    for label, noisy in SHARING.items():
        problem = jaxga.Problem(cost, init_bounds=[(-1, 1)] * WEIGHTS, noisy=noisy)
        runs = jaxga.run(search, problem, seeds=seeds, max_evals=rollouts, dtype="float32")
        answers[label] = runs.best_x.values
    _table(experiment, "jaxga", answers)


def evosax(experiment):
    """Its answer is the last mean of its distribution."""
    from evosax.algorithms import Sep_CMA_ES

    seeds, rollouts = _size(experiment)
    search = Sep_CMA_ES(POPULATION, jnp.zeros(WEIGHTS))
    settings = search.default_params.replace(std_init=FIRST_STEP)

    @jax.jit
    def answer(key, is_shared):
        def generation(state, key):
            ask_key, noise_key, tell_key = jax.random.split(key, 3)
            points, state = search.ask(ask_key, state, settings)
            keys = jax.random.split(noise_key, POPULATION)[jnp.arange(POPULATION) * ~is_shared]
            return search.tell(tell_key, points, jax.vmap(cost)(points, keys), state, settings)[
                0
            ], 0

        init_key, key = jax.random.split(key)
        state = search.init(init_key, jnp.zeros(WEIGHTS), settings)
        return jax.lax.scan(generation, state, jax.random.split(key, rollouts // POPULATION))[
            0
        ].mean

    answers = {
        label: [answer(jax.random.key(seed), noisy == "shared") for seed in range(seeds)]
        for label, noisy in SHARING.items()
    }
    _table(experiment, "evosax", answers)


def _size(experiment):
    """The seeds, and the rollouts of each."""
    return experiment.pick((32, 16_000), (8, 3200))


def _table(experiment, library, answers):
    starts = jax.random.split(jax.random.key(10**6), HELD_OUT)
    held_out = jax.jit(lambda weights: jax.vmap(cost, (None, 0))(weights, starts).mean())
    rows = []
    for label, policies in answers.items():
        costs = [held_out(weights) for weights in policies]
        rows.append(
            {"noise": label, "median": median_interval(costs), "mean": mean_interval(costs)}
        )
    experiment.table(library, f"The held-out cost of {library}'s answers", rows)


if __name__ == "__main__":
    Experiment(__doc__).run(ours, full_only=[evosax])
