"""A subclass's new default, however it is written. Nothing here compiles."""

import dataclasses
from typing import ClassVar

import jax
import pytest

import jaxga
from jaxga import parameters


class Bare(jaxga.DE):
    mutation = 0.3
    population_size = 20


class Annotated(jaxga.DE):
    mutation: float = 0.3
    population_size: int = 20


class AsFields(jaxga.DE):
    mutation: float = dataclasses.field(default=0.3)
    population_size = dataclasses.field(default=20)


class Mixin:
    mutation = 0.3
    population_size: int = 20


class Mixed(Mixin, jaxga.DE):
    pass


class Small(jaxga.DE):
    population_size = 20


class Gentle(jaxga.DE):
    mutation = 0.3


class Diamond(Small, Gentle):
    pass


class Grandchild(Mixed):
    mutation: float


@pytest.mark.parametrize("cls", [Bare, Annotated, AsFields, Mixed, Diamond, Grandchild])
def test_a_new_default_keeps_the_declaration(cls):
    expected = jaxga.DE(mutation=0.3, population_size=20)
    assert dataclasses.asdict(cls()) == dataclasses.asdict(expected)
    assert jax.tree.leaves(cls()) == jax.tree.leaves(expected)
    assert cls.__dataclass_fields__["mutation"].default == 0.3
    assert cls(mutation=0.5).mutation == 0.5
    with pytest.raises(ValueError, match="mutation=3 is not allowed"):
        cls(mutation=3)
    assert jaxga.DE().mutation == 0.7


def test_a_declaration_needs_no_annotation():
    class Extra:
        pull = parameters.real(0.1, 0, 1)

    class Wide(Extra, jaxga.DE):
        mutation = parameters.real(3.0, 0, 5)
        rounds = parameters.size(2)

    class Pulled(Extra, jaxga.PSO):
        pass

    assert (Wide().mutation, Wide(rounds=3).rounds, Wide().pull, Pulled().pull) == (3, 3, 0.1, 0.1)
    with pytest.raises(ValueError, match="pull=2 is not allowed"):
        Wide(pull=2)


def test_a_default_is_checked_and_none_stays_allowed():
    class Wild(jaxga.DE):
        mutation = 9

    class Sized(jaxga.CMAES):
        population_size = 12

    with pytest.raises(ValueError, match="mutation=9 is not allowed"):
        Wild()
    assert (Sized().population_size, Sized(population_size=None).population_size) == (12, None)


def test_a_default_can_be_assigned_later():
    class Edited(Gentle):
        pass

    Edited.mutation = 0.4
    assert (Edited().mutation, Edited(mutation=1).mutation, Gentle().mutation) == (0.4, 1, 0.3)


def test_a_class_variable_is_no_parameter():
    class Pinned(jaxga.DE):
        mutation: ClassVar[float] = 0.3

    class Child(Pinned):
        pass

    assert Child().mutation == 0.3
    assert "mutation" not in dataclasses.asdict(Child())
