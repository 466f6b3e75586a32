"""Certificates for the output error of a reduced model."""

from .certificate import Certificate
from .certifier import Certifier, load_certifier

__all__ = ["Certificate", "Certifier", "load_certifier"]
