"""A network that stands in for the solver.

sampling → starts → labels → fitting → checking → a `Trained` value, which `storage` keeps and `Surrogate` evaluates.
Only `fitting` needs JAX.
"""
