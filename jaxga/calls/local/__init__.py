"""Local descents by SciPy's methods, which open a search and polish its results."""
