"""An objective in JAX: its trace, the checks of that trace, and its compiled forms."""
