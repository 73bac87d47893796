"""No evaluation is erased, paid for twice, or given to another point."""

import numpy as np
import pandas as pd
import pytest

import jaxga
from jaxga.optimize import log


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


@pytest.mark.slow
@pytest.mark.parametrize("fault", [np.nan, 1.0])
def test_an_outage_or_other_data_are_refused_and_erase_nothing(fault, tmp_path):
    simulator = Simulator(tmp_path)
    first, content = simulator.minimized(), simulator.log.read_bytes()
    with pytest.raises(ValueError, match="trust_objective"):
        simulator.minimized(fault)
    assert simulator.log.read_bytes() == content
    assert (simulator.minimized(), simulator.calls < 10) == (first, True)


@pytest.mark.slow
def test_a_simulator_that_nearly_repeats_itself_resumes(tmp_path):
    simulator = Jittery(tmp_path)
    first = simulator.minimized()
    assert (simulator.minimized(), simulator.calls < 15) == (first, True)


@pytest.mark.slow
@pytest.mark.parametrize("place", [16, 19, 20, 230, -3])  # in a size, a checksum and bodies
def test_a_damaged_record_costs_only_itself(place, tmp_path):
    simulator = Simulator(tmp_path)
    first, content = simulator.minimized(), bytearray(simulator.log.read_bytes())
    content[place] ^= 8
    simulator.log.write_bytes(content)
    with pytest.warns(UserWarning, match=r"evaluations\.bin is damaged"):
        assert (simulator.minimized(), simulator.calls < 10) == (first, True)
    assert simulator.log.read_bytes().startswith(content)


@pytest.mark.slow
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


@pytest.mark.parametrize("rounded", [np.float32, lambda x: np.round(x, 4)])
@pytest.mark.parametrize("algorithm", [None, jaxga.DE(population_size=8)])
def test_points_may_come_back_rounded(rounded, algorithm):
    search, seen = jaxga.Optimizer([(-5, 0.1)] * 2, algorithm=algorithm, max_evals=60), []
    centre = np.array([-1, 1])
    while points := search.ask(4):
        points = [rounded(x) for x in points]
        search.add(points, [np.sum((x.astype(float) - centre) ** 2) for x in points])
        seen += map(tuple, points)
    best = search.result()
    assert (len(seen), len(set(seen)) > 30) == (60, True)
    assert best.fun == pytest.approx(np.sum((best.x - centre) ** 2), abs=1e-8)


def test_a_point_that_rounding_has_moved_far_is_refused():
    search = jaxga.Optimizer([(1.7e9, 1.7e9 + 1024)], algorithm=jaxga.DE(population_size=8))
    points = search.ask()
    with pytest.raises(ValueError, match="too few digits"):
        search.add(np.float32(points), [0.0] * 8)
    np.testing.assert_array_equal(search.ask(), points)


@pytest.mark.slow
def test_a_full_log_drops_residuals_first_and_a_checkpoint_reads_them_back(tmp_path, monkeypatch):
    monkeypatch.setattr(log, "MOST_BYTES", 100_000)
    t, calls, limit = np.linspace(0, 9, 2000), [], [40]

    def misfit(p):
        if len(calls) >= limit[0]:
            raise KeyboardInterrupt
        calls.append(tuple(p))
        return np.cos(p[0] * t) * p[1] - np.cos(3 * t) + np.sin(99 * t)

    options = {"residuals": True, "host": True, "max_evals": 100, "checkpoint": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        jaxga.minimize(misfit, [(0, 9)] * 2, **options)
    limit[0] = 999
    fit = jaxga.minimize(misfit, [(0, 9)] * 2, **options)
    assert len(calls) - 2 <= len(set(calls)) == len(fit.evaluations)

    monkeypatch.setattr(log, "_MOST_BYTES_ON_DISK", 100_000)
    calls.clear()
    limit[0], options["checkpoint"] = 40, tmp_path / "small"
    with pytest.raises(KeyboardInterrupt):
        jaxga.minimize(misfit, [(0, 9)] * 2, **options)
    limit[0] = 999
    fit = jaxga.minimize(misfit, [(0, 9)] * 2, **options)
    assert len(calls) - 6 <= len(set(calls)) == len(fit.evaluations) <= 100


@pytest.mark.slow
def test_a_larger_budget_loses_no_optimum_verdict_or_error(tmp_path):
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + x[1] ** 2

    box, t = [(-5, 5)] * 2, np.linspace(0, 1, 20)
    options = {"host": True, "checkpoint": tmp_path / "optima"}
    first = jaxga.find_optima(wells, box, max_evals=3000, **options)
    later = jaxga.find_optima(wells, box, max_evals=3005, **options)
    for found in later, jaxga.find_optima(wells, box, host=True, max_evals=100, known=first):
        assert (len(found.xl), len(first.xl), found.success) == (2, 2, True)

    def fitted(budget, **options):
        options |= {"residuals": True, "host": True, "checkpoint": tmp_path / str(len(options))}
        return jaxga.minimize(
            lambda p: p[0] * t + p[1] - np.sin(1e3 * t), box, max_evals=budget, **options
        )

    first, later = fitted(200), fitted(203)
    assert (later.converged, later.agreeing >= first.agreeing > 1) == (True, True)
    np.testing.assert_allclose(later.x_se, first.x_se)
    assert fitted(1000, stop_after=2).nfev == fitted(2000, stop_after=2).nfev < 200


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"stop_after": 2}, {"max_evals": 300}])
def test_a_finished_fit_is_reopened_to_the_same_answer_with_no_new_point(options, tmp_path):
    t, calls = np.linspace(0, 1, 20), []

    def fitted():
        def residuals(p):
            calls.append(p)
            return p[0] * t + p[1] - np.sin(1e3 * t)

        calls.clear()
        fit = {"residuals": True, "host": True, "checkpoint": tmp_path}
        return jaxga.minimize(residuals, [(-5, 5)] * 2, **fit, **options)

    first, again = fitted(), fitted()
    assert (again.nfev, again.fun, again.x.tolist()) == (first.nfev, first.fun, first.x.tolist())
    assert again.evaluations.equals(first.evaluations)
    assert len(calls) == 2  # which check the objective


@pytest.mark.parametrize("host", [None, True])
@pytest.mark.filterwarnings("ignore:JAX cannot trace")
def test_a_function_that_is_seen_to_be_random_is_not_certified(host):
    rng, whole = np.random.default_rng(0), [jaxga.Integer(-3, 3)] * 2
    lucky = jaxga.minimize(lambda x: x @ x + rng.normal(), whole, host=host, max_evals=99)
    assert (lucky.success, lucky.converged, "noisy=True" in lucky.message) == (False, False, True)
    exact = jaxga.minimize(lambda x: x @ x + 0 * rng.normal(), whole, host=True, max_evals=99)
    assert (exact.success, exact.converged) == (True, True)


def test_an_optimizer_that_is_told_two_values_of_a_point_certifies_neither():
    search = jaxga.Optimizer([(-5, 5)], max_evals=9)
    search.add([[1.0], [1.0]], [2.0, 3.0])
    assert (search.result().success, search.result().fun) == (False, 2)
