"""Finds all of JAX's settings, including those that later versions add.

The fallbacks read the attributes of `jax.config`, which lack a few settings of little use.
"""

from typing import Any

from jaxga._jax.compat import falls_back_to


def _attributes() -> dict[str, Any]:
    import jax

    return {name: getattr(jax.config, name) for name in dir(jax.config) if name.startswith("jax_")}


@falls_back_to(_attributes)
def all_settings() -> dict[str, Any]:
    """Their values in this thread, by names such as `jax_enable_x64`."""
    import jax

    return dict(jax.config.values)


def _attributes_with_a_block() -> dict[str, Any]:
    import jax

    values = {name.removeprefix("jax_"): value for name, value in _attributes().items()}
    return {name: value for name, value in values.items() if callable(vars(jax).get(name))}


@falls_back_to(_attributes_with_a_block)
def thread_settings() -> dict[str, Any]:
    """The values of those that a block such as `with jax.enable_x64()` sets, by its name."""
    import jax

    kind = type(jax.enable_x64)
    return {name: item.value for name, item in vars(jax).items() if isinstance(item, kind)}


def is_set_to(block: Any, value: Any) -> bool:
    """Whether it is known that entering `block(value)` would change nothing."""
    return getattr(block, "value", None) == value
