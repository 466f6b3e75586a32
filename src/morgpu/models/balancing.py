"""The balancing of a realisation."""

from dataclasses import dataclass

import numpy as np

from ..backend import Array, backend_of, to_host
from ..backend.linalg import svd
from ..proof.a_priori import hankel_noise


@dataclass(frozen=True)
class Balancing:
    """The singular value decomposition Zoᵀ Zc = U diag(sigma) Vt of two Gramian factors."""

    observable: Array | None  # Zoᵀ, or None for I
    reachable: Array  # Zc
    U: Array
    sigma: np.ndarray
    Vt: Array
    noise: float  # the rounding of each singular value
    rank: int  # the singular values after these are rounding or truncation


def balance(observable: Array | None, reachable: Array, accuracy: float) -> Balancing:
    backend = backend_of(reachable)
    hankel = reachable if observable is None else observable @ reachable
    U, sigma, Vt = hankel, backend.zeros(0), hankel
    if min(hankel.shape):
        U, sigma, Vt = svd(hankel)
    noise = hankel_noise(observable, reachable)
    sigma = to_host(sigma)
    rank = int((sigma > max(noise, accuracy * sigma.max(initial=0.0))).sum())
    return Balancing(observable, reachable, U, sigma, Vt, noise, rank)
