"""The `ppdesym` command: arguments and output, no mathematics."""

from ppdesym.cli.app import main

__all__ = ["main"]
