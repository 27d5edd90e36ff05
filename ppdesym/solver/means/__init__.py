"""The mean of a functional over paths, to a tolerance, with its Z and ∇u."""
