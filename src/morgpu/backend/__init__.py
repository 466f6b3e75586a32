"""Devices, and what the array API lacks. The only package that names CuPy or PyTorch."""

from .arrays import EPS, HOST, UNIT, Array, Backend, backend_of, is_array, to_host

__all__ = ["EPS", "HOST", "UNIT", "Array", "Backend", "backend_of", "is_array", "to_host"]
