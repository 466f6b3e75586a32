"""What each kind of model supplies, behind one protocol: its solvers joined to their proofs."""

from .protocol import Realisation, Structure

__all__ = ["Realisation", "Structure"]
