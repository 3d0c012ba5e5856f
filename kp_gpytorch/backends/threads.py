"""Runs tasks on several threads. numba's own pools are unsafe after a fork and under concurrent callers."""

import ctypes
import os
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch

from kp_gpytorch.interrupts import interrupts_deferred

_WORKER = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_OWN_PROCESS = os.getpid()


@cache
def _openmp_parallel() -> Callable[..., None] | None:
    """The entry to torch's OpenMP pool, where it can be found."""
    try:
        parallel = ctypes.CDLL(str(Path(torch.__file__).with_name("lib") / "libtorch_cpu.so")).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = [_WORKER, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return parallel


def run_tasks(task: Callable[[int], None], count: int) -> None:
    """Call ``task`` on 0 to ``count`` - 1, over `torch.get_num_threads()` threads. It should release the GIL."""
    threads = torch.get_num_threads()
    if min(threads, count) == 1:
        for index in range(count):
            task(index)
        return
    waiting, failures = list(reversed(range(count))), []

    def work(_: int | None = None) -> None:
        try:
            while True:
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                task(index)
        except BaseException as error:
            failures.append(error)

    with interrupts_deferred():
        # torch's threads spin for a while after each operation, and would take the cores from new ones. So they do
        # the work, except in a forked process, where their pool is dead.
        if os.getpid() == _OWN_PROCESS and (parallel := _openmp_parallel()):
            parallel(_WORKER(work), None, threads, 0)
        else:
            helpers = [threading.Thread(target=work) for _ in range(min(threads, count) - 1)]
            for helper in helpers:
                helper.start()
            work()
            for helper in helpers:
                helper.join()
    if failures:
        raise failures[0]
