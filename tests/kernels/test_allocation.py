"""Which of a kernel's arrays get the little shared memory that there is."""

import numpy as np
import pytest

from jaxga.engine.kernels.allocation import Allocation, offsets, place, size
from jaxga.engine.kernels.ir import USUAL_TURNS


def floats(count, **traits):
    return Allocation("array", (count,), np.dtype(np.float32), **traits)


@pytest.mark.parametrize(("uses", "is_shared"), [(2, False), (USUAL_TURNS, True)])
def test_a_large_array_is_shared_only_if_its_elements_are_often_used(uses, is_shared):
    array = floats(8000, traffic=uses * 8000, is_in_loop=True)
    shared, far = place([array], team=32)
    assert (array in shared, array in far) == (is_shared, not is_shared)


def test_arrays_overlap_only_if_their_lives_do_not():
    early, late = floats(100, first=0, last=1), floats(100, first=2, last=3)
    lasting = floats(50, first=1, last=2)
    placed = offsets([early, late, lasting])
    assert placed == {early: 0, late: 0, lasting: 400}
    assert size(placed) == 600
