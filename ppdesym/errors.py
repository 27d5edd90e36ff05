"""Faults in what the user gave us. The command prints them without a traceback and exits 2."""


class InputError(ValueError):
    """A bad flag, argument, parameter value, history or file."""
