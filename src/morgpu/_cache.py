"""Values that are made once. What is kept is complete or absent, whatever stops its making.

A value is built in local variables and published by one assignment. A thread that asks for it meanwhile waits, and
makes it itself if the first one fails. Locks are the interpreter's own and are taken only by `with`: no Python code
runs between taking one and the block that releases it, so Ctrl-C cannot leave it held.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, overload

K = TypeVar("K")
T = TypeVar("T")


class Lazy(Generic[T]):
    """A value that is made when it is first asked for, once. What made it is then let go."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make: Callable[[], T] | None = make
        self._lock = threading.RLock()

    def __call__(self) -> T:
        with self._lock:
            if self._make is not None:
                self._value = self._make()
                self._make = None
            return self._value


class Memo(Generic[K, T]):
    """Values by key, each made once. With a `size`, only that many are kept: the most recently used.

    Different keys may be made side by side, or one inside another. A copy or a pickle is empty.
    """

    def __init__(self, size: int | None = None) -> None:
        self._size = size
        self._values: OrderedDict[K, T] = OrderedDict()
        self._turns: dict[K, threading.RLock] = {}  # of the keys that are being made
        self._lock = threading.RLock()  # of `_values`; never held while one is made

    def __reduce__(self) -> tuple[type[Self], tuple[int | None]]:
        return type(self), (self._size,)

    def __contains__(self, key: K) -> bool:
        return key in self._values

    def values(self) -> list[T]:
        with self._lock:
            return list(self._values.values())

    def get(self, key: K, make: Callable[[], T], *, keep_if: Callable[[T], bool] | None = None) -> T:
        """The value of `key`, from `make()` if there is none. While `keep_if` judges a new one, no other is added."""
        turn = self._turns.setdefault(key, threading.RLock())
        try:
            with turn:
                with self._lock:
                    if key in self._values:
                        self._values.move_to_end(key)
                        return self._values[key]
                value = make()
                with self._lock:
                    if keep_if is None or keep_if(value):
                        return self._keep(key, value)
                return value
        finally:
            self._turns.pop(key, None)

    def _keep(self, key: K, value: T) -> T:
        kept = self._values.setdefault(key, value)
        while self._size is not None and len(self._values) > self._size:
            self._values.popitem(last=False)
        return kept


class cached(Generic[T]):
    """A property that is made once for each instance and then is a plain attribute.

    `functools.cached_property` makes all instances of a class wait for each other on Python 3.11, and lets two threads
    make the same value on later versions.
    """

    def __init__(self, make: Callable[[Any], T]) -> None:
        self._make = make
        self._turns: dict[int, threading.RLock] = {}  # kept here, so that instances can be copied and pickled
        self.__doc__ = make.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...

    @overload
    def __get__(self, instance: object, owner: type | None = None) -> T: ...

    def __get__(self, instance: object, owner: type | None = None) -> Self | T:
        if instance is None:
            return self
        members = vars(instance)
        turn = self._turns.setdefault(id(instance), threading.RLock())
        try:
            with turn:
                if self._name in members:
                    return members[self._name]
                return members.setdefault(self._name, self._make(instance))
        finally:
            self._turns.pop(id(instance), None)
