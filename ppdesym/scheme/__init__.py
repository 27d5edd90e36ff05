"""FBSDE → Scheme: the step rules and every other program that the solver runs, derived once for all backends."""
