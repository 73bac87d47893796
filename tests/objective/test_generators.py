"""What a worker does with random generators, tried here without starting one."""

import random

import numpy as np
import pytest

from jaxga.objective.host import generators
from jaxga.problem.problem import Problem, function_of

SEEDED = [random.Random, np.random.RandomState, np.random.default_rng]


@pytest.mark.parametrize("seeded", SEEDED)
def test_copies_of_a_generator_draw_apart_and_get_their_own_states_back(seeded):
    copies, drawn = [seeded(0), seeded(0)], []
    streams = generators.Streams(generators.among(copies))
    for _ in range(2):
        with streams.applied():
            drawn += [copy.random() for copy in copies]
    first = seeded(0).random()
    assert len({first, *drawn}) == 5
    assert [copy.random() for copy in copies] == [first, first]


def test_a_function_reaches_only_the_generators_that_it_names():
    names = {"used": random.Random(), "unused": random.Random(), "system": random.SystemRandom()}
    names["draw"] = (rng := np.random.default_rng()).normal
    fn = eval("lambda x: used.random() + system.random() + draw()", names | {"__name__": "mine"})
    reached = generators.reached_by(function_of(Problem(fn, [(0, 1)])))
    assert {*map(id, reached)} == {id(names["used"]), id(rng.bit_generator)}
