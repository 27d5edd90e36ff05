"""Real histories: a file, a frame, a pair of arrays or a function becomes the past of each path it covers.

files, frames → Sheet → matching picks columns → timeline, dates and numbers read them → History
"""

from ppdesym.history.load import load_history
from ppdesym.history.result import History

__all__ = ["History", "load_history"]
