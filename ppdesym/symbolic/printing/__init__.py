"""Expressions and whole FBSDEs, as text and as LaTeX."""

from ppdesym.symbolic.printing.board import fbsde_latex, fbsde_text
from ppdesym.symbolic.printing.text import expression_text

__all__ = ["expression_text", "fbsde_latex", "fbsde_text"]
