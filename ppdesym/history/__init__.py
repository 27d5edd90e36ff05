"""Real histories: a file, a frame, a pair of arrays or a function becomes the past of each path it covers.

Sheet → clocks finds the times → series lists what a path could take → matching chooses → timeline → History
"""

from ppdesym.history.load import load_history
from ppdesym.history.result import History

__all__ = ["History", "load_history"]
