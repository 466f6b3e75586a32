from contextlib import contextmanager

import cupy
import numpy as np

empty_pinned = np.empty


@contextmanager
def errstate(*, linalg):
    earlier, cupy.state.raises = getattr(cupy.state, "raises", False), linalg == "raise"
    try:
        yield
    finally:
        cupy.state.raises = earlier
