"""A small step as a single kernel of the CPU.

XLA otherwise makes hundreds of kernels of it, and hands work to another thread whenever more than
eight are ready. That takes longer than a generation of a few points, and ends the listener's calls
from inside the step. One kernel makes a study of a cheap host objective about twice as fast.

XLA aborts the process on a marked call that it cannot compile. So the mark is used only for plain
arithmetic. The fallback is the step as it is.
"""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._jax.compat import falls_back_to
from jaxga._jax.compat.jaxprs import Equation, equations, shape_of

# Such a kernel can call no library, as a sort or a matrix product would.
_PLAIN = re.compile(
    "abs|add|and|argm..|bitcast_convert_type|broadcast_in_dim|clamp|concatenate|cond|copy|cos"
    "|convert_element_type|cumsum|custom_vmap_call|div|dynamic_(update_)?slice|eq|erf_inv|exp"
    "|floor|gather|[gl][et](_to)?|integer_pow|iota|is_finite|jit|log|log1p|max|min|mul|ne|neg|not"
    "|optimization_barrier|or|pad|population_count|pow|random_(un)?wrap|rem|reshape|rev|round"
    "|reduce(_and|_max|_min|_or|_sum)?|scan|select_n|shift_.*|sign|sin|slice|split|sqrt|square"
    "|squeeze|(un)?stack|sub|transpose|while|xor"
)


@falls_back_to(lambda fn, *args: fn(*args))
def one_kernel(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, as one kernel if it is plain arithmetic. Its first result must be a new one."""
    from jax.experimental.xla_metadata import set_xla_metadata
    from jax.extend.core import jaxpr_as_fun

    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    call = jaxpr_as_fun(traced)
    leaves = jax.tree.leaves(args)

    def kernel(*filled: Array) -> tuple[list[Array], Array]:
        given = iter(filled)
        whole = (next(given) if leaf.size else jnp.zeros_like(leaf) for leaf in leaves)
        # JAX 0.10 aborts if such a kernel has an argument that it does not read.
        return call(*whole), jnp.stack([leaf.ravel()[0] != 0 for leaf in filled])

    if all(map(_is_plain, equations(traced))):
        results, _ = jax.jit(kernel)(*(leaf for leaf in leaves if leaf.size))
        # XLA marks its own small loops so. The mark lands on the call that makes this result.
        results[0] = set_xla_metadata(results[0], xla_cpu_small_call="true", inlineable="false")
    else:
        results = call(*leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def copied(tree: Any) -> Any:
    """A copy for a loop to overwrite. XLA would copy each leaf in a kernel of its own."""
    always = jax.lax.optimization_barrier(jnp.array(True))
    return jax.tree.map(lambda leaf: jnp.where(always, leaf, jnp.zeros_like(leaf)), tree)


def _is_plain(equation: Equation) -> bool:
    name = equation.primitive.name
    if name.startswith("scatter"):  # at a single index, it becomes the update of a slice
        return len(shape_of(equation.invars[1])) == 1
    if name == "call_hi_primitive":
        return bool(re.search(r"SearchSorted\[.*method=scan", str(equation.params)))
    return bool(_PLAIN.fullmatch(name))
