"""Scheme → the source of a kernel module. sympy ends in `graph`; each backend is a printer of that graph."""
