"""Stand-ins for a GPU: kernels on CPU threads, and streams whose work runs as late as it may."""

import atexit
import ctypes
import functools
import platform
import shutil
import struct
import subprocess
import tempfile
from collections import deque
from pathlib import Path
from types import SimpleNamespace

import numpy as np

HEADER = Path(__file__).parent / "cuda_on_cpu.h"


def compile_for_cpu(source, name, sanitizer, folder):
    """A callable like `cupy.RawKernel` that runs `source` on NumPy arrays."""
    file, program = folder / f"{name}.cpp", folder / name
    file.write_text(f"{source}\nint main() {{ return serve({name}); }}\n")
    flags = [
        "-std=c++17",
        "-O1",
        "-g",
        "-pthread",
        *([f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all"] if sanitizer else ["-DFIBRES", "-U_FORTIFY_SOURCE"]),
    ]
    subprocess.run(["g++", *flags, "-include", HEADER, file, "-o", program], check=True)
    # The sanitizers' fixed memory layout can collide with a randomised one.
    unrandomised = ["setarch", platform.machine(), "-R"]
    command = [*unrandomised, program] if not subprocess.run([*unrandomised, "true"]).returncode else [program]

    def launch(grid, block, arguments):
        assert grid[0] > 0 and 0 < block[0] <= 1024
        message, spans = [struct.pack("3q", grid[0], block[0], len(arguments))], []
        for a in arguments:
            if isinstance(a, np.ndarray):
                low, high = np.lib.array_utils.byte_bounds(a) if a.size else (a.ctypes.data,) * 2
                message += [
                    struct.pack("3q", ord("p"), a.ctypes.data - low, high - low),
                    ctypes.string_at(low, high - low),
                ]
                spans.append((low, high - low))
            else:
                kind = {type(None): "n", np.int64: "i", np.float64: "f"}[type(a)]
                message += [struct.pack("q", ord(kind)), bytes(8) if a is None else a.tobytes()]
        run = subprocess.run(command, input=b"".join(message), capture_output=True, timeout=300)
        if run.returncode or run.stderr:
            raise RuntimeError(run.stderr.decode())
        offset = 0
        for address, size in spans:
            ctypes.memmove(address, run.stdout[offset : offset + size], size)
            offset += size

    return launch


@functools.cache
def compiled(source, name):
    """Without sanitizers, once for each process."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return compile_for_cpu(source, name, None, Path(folder))


class Stream:
    """Queues work. An eager stream runs it at once; a lazy one only when something waits for it."""

    def __init__(self, eager, log):
        self.eager, self.log, self.queue, self.queued, self.done = eager, log, deque(), 0, 0

    def put(self, work):
        self.queue.append(work)
        self.queued += 1
        if self.eager:
            self.synchronize()

    def run_until(self, position):
        while self.done < position:
            self.queue.popleft()()
            self.done += 1

    def synchronize(self):
        self.run_until(self.queued)

    def record(self):
        position = self.queued
        return SimpleNamespace(synchronize=lambda: self.run_until(position))

    def wait_event(self, event):
        self.put(event.synchronize)


class DeviceArray(np.ndarray):
    def set(self, arr, stream):
        assert self.flags.c_contiguous and arr.flags.c_contiguous and arr.shape == self.shape
        stream.log.append("copy")
        stream.put(lambda: np.copyto(self, arr))


def fake_cupy(eager_copy, eager_compute, capacity=np.inf):
    """Modules for `cupy` and `cupyx`, the compute stream, and a log of what was queued."""
    log = []
    compute = Stream(eager_compute, log)

    def empty(shape, dtype):
        if shape > capacity:
            raise MemoryError("out of memory on the device")
        return np.full(shape, np.nan, dtype).view(DeviceArray)

    cuda = SimpleNamespace(get_current_stream=lambda: compute, Stream=lambda non_blocking: Stream(eager_copy, log))
    pool = SimpleNamespace(free_bytes=lambda: 0)
    cupy = SimpleNamespace(cuda=cuda, empty=empty, get_default_memory_pool=lambda: pool)
    return cupy, SimpleNamespace(empty_pinned=np.empty), compute, log
