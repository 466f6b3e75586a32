"""Devices, and what the array API lacks."""

from .arrays import EPS, HOST, Array, Backend, backend_of, is_array, to_host

__all__ = ["EPS", "HOST", "Array", "Backend", "backend_of", "is_array", "to_host"]
