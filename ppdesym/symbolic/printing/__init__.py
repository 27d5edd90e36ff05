"""Expressions and whole FBSDEs, as text and as LaTeX."""

from ppdesym.symbolic.printing.board import PrintableFBSDE, fbsde_latex, fbsde_text
from ppdesym.symbolic.printing.text import expression_text

__all__ = ["PrintableFBSDE", "expression_text", "fbsde_latex", "fbsde_text"]
