"""No evaluation is erased, paid for twice, or given to another point."""

import numpy as np
import pandas as pd
import pytest

import jaxga


class Simulator:
    def __init__(self, folder):
        self.folder, self.log = folder, folder / "evaluations.bin"
        self.calls, self.fault = 0, 0.0

    def __call__(self, x):
        self.calls += 1
        return np.sum(x**2 - 10 * np.cos(6 * x)) + self.fault

    def minimized(self, fault=0.0):
        self.calls, self.fault = 0, fault
        options = {"host": True, "max_evals": 100, "checkpoint": self.folder}
        return jaxga.minimize(self, [(-5, 5)] * 2, **options).fun


class Jittery(Simulator):
    rng = np.random.default_rng(0)

    def __call__(self, x):
        return super().__call__(x) * (1 + 1e-7 * self.rng.normal())


@pytest.mark.parametrize("fault", [np.nan, 1.0])
def test_an_outage_or_other_data_are_refused_and_erase_nothing(fault, tmp_path):
    simulator = Simulator(tmp_path)
    first, log = simulator.minimized(), simulator.log.read_bytes()
    with pytest.raises(ValueError, match="trust_objective"):
        simulator.minimized(fault)
    assert simulator.log.read_bytes() == log
    assert (simulator.minimized(), simulator.calls < 10) == (first, True)


def test_a_simulator_that_nearly_repeats_itself_resumes(tmp_path):
    simulator = Jittery(tmp_path)
    first = simulator.minimized()
    assert (simulator.minimized(), simulator.calls < 15) == (first, True)


@pytest.mark.parametrize("place", [16, 19, 20, 230])  # in a size, a checksum and a body
def test_a_damaged_record_costs_only_itself(place, tmp_path):
    simulator = Simulator(tmp_path)
    first, log = simulator.minimized(), bytearray(simulator.log.read_bytes())
    log[place] ^= 8
    simulator.log.write_bytes(log)
    with pytest.warns(UserWarning, match=r"evaluations\.bin is damaged"):
        assert (simulator.minimized(), simulator.calls < 10) == (first, True)
    assert simulator.log.read_bytes().startswith(log)


def test_zero_is_paid_for_once_whatever_its_sign():
    calls = []

    def cost(x):
        calls.append(tuple(x))
        return (x[0] - 0.2) ** 2 + np.sin(3 * x[1])

    jaxga.minimize(cost, [jaxga.Integer(-5, 5), (-5, 5)], host=True, max_evals=2000)
    assert len(set(calls)) == len(calls)


def test_values_go_to_the_points_with_their_labels():
    box, points = [(-5, 5)] * 2, pd.DataFrame({"x0": [3.0, 0, 2], "x1": [1.0, 0, -2]})
    values = (points**2).sum(axis=1)
    search = jaxga.Optimizer(box, max_evals=80)
    search.add(points.sort_values("x0"), values)
    options = {"known": (points, values.sort_values()), "host": True, "max_evals": 1}
    for best in search.result(), jaxga.minimize(lambda x: x @ x, box, **options):
        assert (best.fun, best.x.tolist()) == (0, [0, 0])


def test_further_points_can_be_asked_for_after_a_single_value():
    search = jaxga.Optimizer([(-5, 5)] * 2, max_evals=30)
    out = search.ask(6)
    while out:
        point = out.pop(0)
        search.add([point], [point @ point])
        out += search.ask(6 - len(out))
    assert search.result().nfev == 30
