"""`minimize`, `find_optima` and `Optimizer`, which reach the engine through `gateway.py` alone."""
