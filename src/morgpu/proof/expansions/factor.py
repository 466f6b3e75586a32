"""The rows of a Gramian factor."""

from dataclasses import dataclass

from ...backend import Array, backend_of, to_host


@dataclass(frozen=True)
class Factor:
    """A Gramian factor Zᵀ = mixing @ rows. The mixing is small, and on the host."""

    rows: Array
    mixing: Array | None = None
    is_ordered: bool = False  # whether the rows fall off about as fast as the singular values

    def combine(self, X: Array) -> Array:
        """mixing @ X, on the host."""
        return to_host(X) if self.mixing is None else self.mixing @ to_host(X)

    def pull(self, M: Array) -> Array:
        """M Zᵀ, for an M on the host."""
        return backend_of(self.rows).asarray(M if self.mixing is None else M @ self.mixing) @ self.rows
