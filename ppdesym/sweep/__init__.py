"""A table of solves: the `values` to try, the running of its `rows`, and the `table` that they make."""
