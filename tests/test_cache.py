"""What is cached is complete or absent, wherever its making is stopped."""

import copy
import pickle
import threading
import weakref
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import zoo
from interruption import DEADLOCK, count_calls, interrupt, side_by_side

import morgpu
from morgpu._cache import Lazy, Memo, cached
from morgpu.factorisation.host import HostShiftedSolver
from morgpu.models.system import solutions

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


class Holder:
    def __init__(self, make):
        self.make = make

    @cached
    def value(self):
        return self.make()


@pytest.fixture(params=["Lazy", "Memo", "cached"])
def once(request):
    """From a function that makes a value, to one that asks a new cache for it."""
    return {
        "Lazy": Lazy,
        "Memo": lambda make: partial(Memo(1).get, "key", make),
        "cached": lambda make: partial(getattr, Holder(make), "value"),
    }[request.param]


def test_threads_share_one_value(once):
    made = []

    def make():
        made.append(object())
        threading.Event().wait(0.02)
        return made[-1]

    assert side_by_side(*[once(make)] * 4) == made * 4


def test_none_is_a_value(once):
    made = []
    ask = once(lambda: made.append(1))
    assert [ask(), ask(), made] == [None, None, [1]]


def test_another_thread_finishes_after_an_interruption_at_any_call(once):
    def make():
        return [i for i in range(3)]  # noqa: C416  a call inside the making

    for stop in range(1, count_calls(once(make))[0] + 1):
        ask = once(make)
        held = interrupt(ask, stop)
        assert isinstance(held, KeyboardInterrupt)
        assert side_by_side(ask) == [[0, 1, 2]]


def test_different_keys_and_instances_are_made_side_by_side():
    meet = threading.Barrier(4, timeout=DEADLOCK).wait
    memo = Memo()
    tasks = [partial(memo.get, key, meet) for key in "ab"] + [lambda: Holder(meet).value] * 2
    assert sorted(side_by_side(*tasks)) == [0, 1, 2, 3]


def test_a_lazy_value_lets_go_of_its_maker():
    source = np.ones(3)
    alive = weakref.ref(source)
    lazy = Lazy(source.sum)
    del source
    assert lazy() == 3
    assert alive() is None


def test_a_memo_keeps_the_most_recently_used_and_loses_none_to_a_failure():
    memo = Memo(2)
    for key in "abac":
        memo.get(key, key.upper)
    with pytest.raises(ZeroDivisionError):
        memo.get("d", lambda: 1 / 0)
    assert memo.get("e", "E".upper, keep_if=lambda value: False) == "E"
    assert memo.values() == ["A", "C"]


def test_a_value_may_be_made_from_others_of_the_same_memo():
    memo = Memo(3)

    def fibonacci(n):
        return n if n < 2 else memo.get(n, lambda: fibonacci(n - 1) + fibonacci(n - 2))

    assert fibonacci(60) == 1_548_008_755_920
    assert 60 in memo


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda memo: pickle.loads(pickle.dumps(memo))])
def test_a_copy_of_a_memo_is_empty_and_as_large(duplicate):
    memo = Memo(1)
    memo.get("a", threading.Lock)
    other = duplicate(memo)
    assert other.values() == []
    for key in "bc":
        other.get(key, key.upper)
    assert other.values() == ["C"]


def test_a_shift_can_be_factorised_after_an_interruption_at_any_call():
    A = sp.diags_array([1.0, -4.0, 2.0], offsets=[-1, 0, 1], shape=(5, 5), format="csr")
    b = np.arange(5.0)
    new_solver = partial(HostShiftedSolver, A, sp.eye_array(5))
    for stop in range(1, count_calls(partial(new_solver().factor, 1 + 0j))[0] + 1):
        factorise = partial(new_solver().factor, 1 + 0j)
        held = interrupt(factorise, stop)
        x = side_by_side(factorise)[0].solve(b)
        np.testing.assert_allclose(A @ x - x, b, atol=1e-13, err_msg=repr(held))


def test_a_lack_of_memory_does_not_cost_a_system_its_other_expansions(monkeypatch):
    def short_of_memory(*arguments, **options):
        raise morgpu.TooLargeError("for the moment")

    def count(solvers):
        with solvers.realised():
            return len(list(solvers.expansions()))

    A, B, C, *_ = zoo.case("dense").matrices
    units = 100.0 ** np.arange(len(A))
    scaled = (A * units[:, None] / units, B, C)
    first, second = (solutions(morgpu.LTISystem(*scaled)).stable() for _ in range(2))
    with monkeypatch.context() as patch:
        patch.setattr("morgpu.structures.choice.DenseStructure", short_of_memory)
        fewer = count(first)
    assert fewer < count(first) == count(second)
