"""The values that steer jaxga's traces. Each is local to a thread, and part of JAX's cache keys.

A new one lengthens those keys, so that every function that was traced before is traced again.
They are therefore all made here, and `jaxga/__init__.py` loads this as early as it can.
"""

import jax

revision = jax.make_user_context(default_value=None)
"""Of the user's code; see `cache/fresh.py`."""
is_for_accelerator = jax.make_user_context(default_value=None)
"""See `target.py`."""
deferring_algorithm = jax.make_user_context(default_value=None)
"""The class whose `tell` leaves out its rare step; see `algorithms/rare.py`."""
axis_of_runs = jax.make_user_context(default_value=None)
"""The name of the axis along which runs agree on a rare step."""
