"""Running task functions with `process=True`: the pool of worker processes, and the worker."""
