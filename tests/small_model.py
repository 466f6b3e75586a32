"""A small model and its states, for the tests of files and of other packages."""

import numpy as np
import scipy.sparse as sp
from oracles import matrices

A, B, C = matrices(np.random.default_rng(5), 6)
MODEL = {
    "A": sp.csc_array(A),
    "B": B,
    "C": C,
    "D": sp.csc_array((3, 2)),
    "E": sp.csc_array(np.eye(6) + 0.1 * np.eye(6, k=1)),
}
X = np.random.default_rng(6).standard_normal((6, 4))
