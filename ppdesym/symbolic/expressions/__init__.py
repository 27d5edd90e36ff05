"""The expressions of every later stage: arrays, functions and path operators in sympy, and their algebra."""
