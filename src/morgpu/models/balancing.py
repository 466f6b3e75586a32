"""The balancing of a realisation."""

from dataclasses import dataclass

import numpy as np

from ..backend import Array
from ..equations.singular import SingularValues
from ..proving.a_priori import hankel_noise


@dataclass(frozen=True)
class Balancing:
    """Two Gramian factors, and the singular values of Zoᵀ Zc."""

    observable: Array | None  # Zoᵀ, or None for I
    reachable: Array  # Zc
    hankel: SingularValues
    noise: float  # the rounding of each singular value
    rank: int  # the singular values after these are rounding or truncation

    @property
    def sigma(self) -> np.ndarray:
        return self.hankel.values


def balance(observable: Array | None, reachable: Array, accuracy: float) -> Balancing:
    """`accuracy` is that of the factors, relative to the largest singular value; 0 for a direct solver."""
    hankel = SingularValues(reachable if observable is None else observable @ reachable)
    noise = hankel_noise(observable, reachable)
    floor = max(noise, accuracy * hankel.values.max(initial=0.0))
    rank = int(np.count_nonzero(hankel.values > floor))
    return Balancing(observable=observable, reachable=reachable, hankel=hankel, noise=noise, rank=rank)
