"""A small compiler, from a JAX function to a CUDA kernel in which a team of threads makes one call.

`translation.translate` takes its passes in order. Nothing here knows of algorithms or runs.
"""
