"""Models and states from users' files."""

from .states import load_states
from .systems import load_system, save_mat

__all__ = ["load_states", "load_system", "save_mat"]
