"""An objective in ordinary Python, called in this thread, in processes or in an executor."""
