"""XLA's compiler options. They only tune, so the fallback is to compile without them."""

import math
from typing import Any

from jaxga._jax.compat import falls_back_to, jax_version, jaxprs

Options = dict[str, Any]

_LONG_SUM = 16  # terms, from which a sum suits the matrix units of a GPU
_MANY_PRODUCTS = 2**24  # enough to keep those busy


def cpu_options(*, is_tiny: bool, is_thin: bool, has_one_kernel: bool) -> Options:
    """A tiny step is less work than waking a thread. A thin one has many lanes of few points."""
    options: Options = {"xla_cpu_prefer_vector_width": 512}  # where the CPU has such vectors
    # Each core has runs or blocks of its own. XLA's splitting of a kernel over the cores only adds
    # waiting, and made small steps up to twice as slow.
    skipped = ["cpu-parallel-task-assigner"]
    if is_tiny:  # a call of this library would wake another thread
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    # Older versions drop the barriers of `arrays.stored` too early, but a kernel can hold none.
    # Only the engine passes this option, so steps under the user's own `jit` are slower there.
    if jax_version() < (0, 12) and not has_one_kernel:
        skipped.append("cse_barrier_expander")
    # The older code generator compiles in 60% of the time, and slows only thin steps such as SPC's.
    if jax_version() < (0, 11) and not is_thin:
        options["xla_cpu_use_fusion_emitters"] = False
    return options | {"xla_disable_hlo_passes": ",".join(skipped)}


def gpu_options(jaxpr: Any) -> Options:
    """Autotuning can take a minute, and gains nothing unless there is a large matrix product."""
    has_large = any(map(_is_large_product, jaxprs.equations(jaxpr)))
    return {} if has_large else {"xla_gpu_autotune_level": 0}


def _is_large_product(equation: jaxprs.Equation) -> bool:
    if equation.primitive.name != "dot_general":
        return equation.primitive.name == "conv_general_dilated"
    terms = jaxprs.terms_of_product(equation)
    products = terms * math.prod(jaxprs.shape_of(equation.outvars[0]))
    return terms >= _LONG_SUM and products >= _MANY_PRODUCTS


def compiled(lowered: Any, options: Options | None) -> Any:
    """Compile a lowered function, with those of the options that XLA takes."""
    return _with_options(lowered, dict(options)) if options else lowered.compile()


def lightly_compiled(lowered: Any) -> Any:
    """Compile quickly, for a function that will run only briefly."""
    return compiled(lowered, {"xla_backend_optimization_level": 0})


@falls_back_to(lambda lowered, options: lowered.compile())
def _with_options(lowered: Any, options: Options) -> Any:
    while True:
        try:
            return lowered.compile(options or None)
        except Exception as error:
            refused = [name for name in options if name in str(error)]
            if not refused:
                raise
            del options[max(refused, key=len)]
