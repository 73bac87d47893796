"""The Python around the compiled programs: queue, workers, processes and progress."""
