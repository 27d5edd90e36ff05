"""Spec → FBSDE → step programs, in sympy."""
