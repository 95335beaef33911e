"""Bodies with `process=True`: the pool of workers, and what goes on inside one."""
