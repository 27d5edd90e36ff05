"""Kernels bound to numbers, and stepped over a time grid on noise."""
