"""The stages of `minimize` and `find_optima` around the engine's search, and their result."""
