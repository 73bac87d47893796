"""It imports nothing of jaxga, so that a worker which must stay untouched can use it."""

import time


def wait_until(condition):
    """For what another thread or process does. Only a fault should take two minutes."""
    deadline = time.perf_counter() + 120
    while not condition():
        assert time.perf_counter() < deadline
        time.sleep(0.01)
