"""Syntax → `Spec`: names, shapes, places and limits."""
