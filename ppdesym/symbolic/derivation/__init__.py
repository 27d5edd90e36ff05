"""Spec → FBSDE, from a PDE or from SDEs."""
