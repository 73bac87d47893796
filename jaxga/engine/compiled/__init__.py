"""Pure JAX: the steps of one run, its account, and the loop over lanes."""
