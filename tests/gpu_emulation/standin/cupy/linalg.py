"""cuSOLVER's silence on singular input, and its results in Fortran order."""

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from . import counts, state, unwrap, wrap

__all__ = ["LinAlgError", "cholesky", "eigh", "eigvalsh", "inv", "norm", "qr", "solve", "svd"]
lstsq = None


def _results(name, *arrays, failed=False):
    counts.update({"launches": 3, name: 1})
    if getattr(state, "raises", False):
        counts.update(launches=2, waits=1)
        if failed:
            raise LinAlgError("Error reported in cuSOLVER")
    found = tuple(wrap(np.asfortranarray(x)) for x in arrays)
    return found if len(found) > 1 else found[0]


def solve(a, b):
    a, b = unwrap(a, False), unwrap(b, False)
    if not b.size:
        return wrap(b)
    getrf, getrs = lapack.get_lapack_funcs(("getrf", "getrs"), (a, b))
    factors, pivots, info = getrf(a)
    return _results("lu", getrs(factors, pivots, b)[0], failed=info > 0)


def inv(a):
    return solve(a, wrap(np.eye(len(a))))


def cholesky(a):
    factor, info = lapack.dpotrf(unwrap(a, False), lower=True)
    return _results("cholesky", factor, failed=info > 0)


def qr(a, mode="reduced"):
    found = np.linalg.qr(unwrap(a, False), mode)
    return _results("qr", *([found] if mode == "r" else found))


def svd(a, full_matrices=True, compute_uv=True):
    found = np.linalg.svd(unwrap(a, False), full_matrices, compute_uv)
    return _results("svd", *(found if compute_uv else [found]))


def eigh(a):
    return _results("eigh", *np.linalg.eigh(unwrap(a, False)))


def eigvalsh(a):
    return eigh(a)[0]


def norm(x, ord=None, axis=None, keepdims=False):
    counts["launches"] += 3
    with np.errstate(all="ignore"):
        return wrap(np.linalg.norm(unwrap(x, False), ord, axis, keepdims))
