"""What jaxga needs of JAX: array idioms, the cache of programs, and undocumented calls."""
