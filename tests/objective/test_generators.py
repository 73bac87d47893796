"""What a worker does with random generators and imports, tried here without starting one."""

import builtins
import random

import numpy as np
import pytest

from jaxga.compat.imports import after_each_import
from jaxga.objective.host import generators

SEEDED = [random.Random, np.random.RandomState, np.random.default_rng]


@pytest.mark.parametrize("seeded", SEEDED)
def test_copies_of_a_generator_draw_apart_and_get_their_own_states_back(seeded):
    copies, drawn = [seeded(0), seeded(0)], []
    streams = generators.Streams(generators.brought_by(copies))
    for _ in range(2):
        with streams.applied():
            drawn += [copy.random() for copy in copies]
    first = seeded(0).random()
    assert len({first, *drawn}) == 5
    assert [copy.random() for copy in copies] == [first, first]


def test_a_function_brings_only_the_generators_that_it_names():
    names = {"used": random.Random(), "unused": random.Random(), "system": random.SystemRandom()}
    fn = eval("lambda: used.random() + system.random()", names)
    assert generators.brought_by([fn, fn]) == [names["used"]]


def test_the_import_hook_is_called_inside_its_block_and_then_removed():
    calls, original = [], builtins.__import__
    with after_each_import(lambda: calls.append(None)):
        __import__("random")
    __import__("random")
    assert len(calls) == 1
    assert builtins.__import__ is original
