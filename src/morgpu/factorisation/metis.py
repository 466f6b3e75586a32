"""Nested dissection by METIS, where pymetis is installed.

METIS turns SIGTERM into a jump within its own thread, which ends a program with the wrong status or with a
segmentation fault. So meshes are ordered in a child process.
"""

import functools
import logging
import sys
from typing import Any

import numpy as np

from .child import ChildError, run_child

log = logging.getLogger("morgpu")
_PROGRAM = """
import array, sys
order, *sys.path = sys.argv[1:]
import pymetis
graph = array.array("q", sys.stdin.buffer.read())
adjacency = pymetis.CSRAdjacency(graph[: int(order) + 1], graph[int(order) + 1 :])
sys.stdout.buffer.write(array.array("q", pymetis.nested_dissection(adjacency)[0]))
"""


@functools.cache
def is_available() -> bool:
    """Whether pymetis, as this process finds it, orders a single edge. That is over in microseconds."""
    try:
        import pymetis

        pymetis.nested_dissection(pymetis.CSRAdjacency([0, 1, 2], [1, 0]))
    except ModuleNotFoundError:
        log.info("pymetis is not installed, so the sparse solvers order meshes themselves")
        return False
    except Exception as error:
        _report(error)
        return False
    return True


def nested_dissection(graph: Any) -> np.ndarray | None:
    """The order of elimination for a symmetric CSR pattern without a diagonal; None if METIS cannot give one."""
    if not is_available():
        return None
    order = graph.shape[0]
    data = np.concatenate([graph.indptr, graph.indices], dtype=np.int64).tobytes()
    try:
        found = np.frombuffer(run_child(_PROGRAM, [str(order), *map(str, sys.path)], data), np.int64)
        if not np.array_equal(np.sort(found), np.arange(order)):
            raise ValueError("its order is no permutation")
    except (ChildError, ValueError) as error:
        _report(error)
        return None
    return found


def _report(error: Exception) -> None:
    log.warning("METIS failed (%s), so the sparse solvers order this mesh themselves, which can be slower", error)
