"""What the online step keeps of an enclosure: its copy on each back end, and the stages of each copy."""

from dataclasses import replace

from ..._cache import Memo, cached
from ...backend import Backend, backend_of
from ...proof.enclosures.enclosure import Enclosure, Stage


class Stages:
    """The stages of an enclosure. Each is made once, since that takes a decomposition and an upload."""

    def __init__(self, enclosure: Enclosure) -> None:
        self.enclosure = enclosure
        self._by_depth = Memo[int, Stage]()

    def at(self, depth: int) -> Stage:
        """The stage with this many rows of F."""
        return self._by_depth.get(depth, lambda: self.enclosure.stage(depth))

    @cached
    def first(self) -> Stage:
        """The stage that is narrow enough for most samples."""
        return self.at(self.enclosure.first_depth)

    @cached
    def last(self) -> Stage:
        """The stage with all rows."""
        return self.at(self.enclosure.depth)

    @cached
    def last_without_energy(self) -> Stage:
        """As `last`, but it gives bounds only once each sample's own energy is added to its allowance."""
        return replace(self.last, allowance=self.enclosure.allowance)


class Copies:
    """Enclosures on the back ends where samples came. Each is uploaded once."""

    def __init__(self) -> None:
        self._made: Memo[tuple[Backend, Enclosure], Stages] = Memo()

    def on(self, backend: Backend, enclosure: Enclosure) -> Stages:
        """The stages of `enclosure` if it is on this back end, and else those of its copy there."""

        def make() -> Stages:
            is_there = backend == backend_of(enclosure.rows)
            return Stages(enclosure if is_there else enclosure.to(backend))

        return self._made.get((backend, enclosure), make)
