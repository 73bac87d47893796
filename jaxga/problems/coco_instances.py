"""The shifts, rotations and optimal values of COCO's BBOB instances (Hansen et al. 2009).

They all follow from one generator: Park and Miller's (1988), shuffled as by Bays and Durham (1976).
"""

import math
from typing import Any

import numpy as np

MOST_INSTANCES = 200_000  # above this, a seed would leave the generator's range
PEAKS = {21: 101, 22: 21}

_MODULUS = 2**31 - 1
_MULTIPLIER = 16807
_TABLE = 32
_WARM_UP = 40
_SEED_OF = {4: 3, 18: 17}  # these functions are variants of others, and share their instances
_OTHER_SEED = 1_000_000
_CONDITION = {6: 10, 7: 10, 13: 10, 15: 10, 16: 0.01, 17: 10, 18: 1000, 23: 100, 24: 100}
UNROTATED = (1, 2, 3, 4, 5, 8, 20)


def drawn(function: int, dim: int, instance: int) -> dict[str, Any]:
    """An instance's arrays. `outer` and `inner` are the report's matrices, with any scaling."""
    seed = _SEED_OF.get(function, function) + 10_000 * instance
    arrays = {"f_opt": np.array(_optimal_value(seed)), "x_opt": _optimum(function, dim, seed)}
    if function in PEAKS:
        return arrays | _peaks(PEAKS[function], dim, seed)
    if function in UNROTATED:
        return arrays
    outer = _rotation(seed + _OTHER_SEED, dim)
    inner = _rotation(seed, dim)
    if function in (9, 19):  # not shifted: the optimum is where the scaled point is one half
        scale = max(1, math.sqrt(dim) / 8)
        return arrays | {"inner": scale * inner, "x_opt": inner.sum(axis=0) / (2 * scale)}
    stretch = _CONDITION.get(function, 1) ** np.linspace(0, 0.5, dim)
    return arrays | {"outer": outer, "inner": stretch[:, None] * inner}


def _uniform(seed: int, count: int) -> np.ndarray:
    states = [seed]
    for _ in range(_WARM_UP + count):
        states.append(states[-1] * _MULTIPLIER % _MODULUS)
    table = states[_WARM_UP : _WARM_UP - _TABLE : -1]
    numbers = [table[0]]
    for state in states[_WARM_UP + 1 :]:
        slot = numbers[-1] // (2**31 // _TABLE + 1)
        numbers.append(table[slot])
        table[slot] = state
    return np.array(numbers[1:]) / _MODULUS


def _normal(seed: int, count: int) -> np.ndarray:
    radius, angle = _uniform(seed, 2 * count).reshape(2, count)
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


def _rotation(seed: int, dim: int) -> np.ndarray:
    """By Gram and Schmidt's process. Householder's would round too differently for f16 and f23."""
    columns = _normal(seed, dim * dim).reshape(dim, dim)
    for index, column in enumerate(columns):
        column /= math.sqrt(np.cumsum(column**2)[-1])
        later = columns[index + 1 :]
        later -= np.cumsum(later * column, axis=1)[:, -1:] * column
    return columns.T


def _optimal_value(seed: int) -> float:
    ratio = (_normal(seed, 1) / _normal(seed + 1, 1)).item()
    return min(max(math.floor(1e4 * ratio + 0.5) / 100, -1000.0), 1000.0)


def _optimum(function: int, dim: int, seed: int) -> np.ndarray:
    position = _uniform(seed + _OTHER_SEED * (function == 12), dim)
    x = 8 * np.floor(1e4 * position) / 1e4 - 4
    x[x == 0] = -1e-5
    if function == 4:
        x[::2] = np.abs(x[::2])
    corners = {
        5: 5 * np.sign(x),
        8: 0.75 * x,
        20: np.where(position < 0.5, -1, 1) * 4.2096874637 / 2,
        24: np.where(_normal(seed, dim) < 0, -1.25, 1.25),
    }
    return corners.get(function, x)


def _peaks(count: int, dim: int, seed: int) -> dict[str, np.ndarray]:
    """Gallagher's: a column for each peak, with its rotated centre and its curvatures."""
    highest_condition, reach = (math.sqrt(1000), 5) if count == PEAKS[21] else (1000, 4.9)
    conditions = 1000 ** (_uniform(seed, count - 1).argsort() / (count - 2))
    axes = np.array([_uniform(seed + 1000 * peak, dim).argsort() for peak in range(count)])
    centres = 2 * reach * _uniform(seed, count * dim).reshape(count, dim) - reach
    centres[0] *= 0.8
    rotation = _rotation(seed, dim)
    return {
        "x_opt": centres[0],
        "inner": rotation,
        "centres": rotation @ (centres - centres[0]).T,
        "curvatures": np.append(highest_condition, conditions) ** (axes.T / (dim - 1) - 0.5),
    }
