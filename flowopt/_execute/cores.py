"""Sharing the instances of a batch among a CPU's cores. XLA alone would use just one."""

import contextlib
import math
import threading
import time
from collections.abc import Callable
from typing import Any

from .watch import PIECE_SECONDS, Monitor, next_piece_size

# Other threads are started only for work that would take one thread longer than this.
_SECONDS_ALONE = 1e-3


def share_out(
    work: Callable[[slice], int],
    size: int,
    lengths: tuple[int, int],
    threads: int,
    report: Callable[[int], Any],
    watch: Monitor,
) -> None:
    """Split `range(size)` into slices, and run `work` on them in up to `threads` threads.

    The calling thread passes each result to `report`. A slice's length is a multiple of
    `lengths[0]`, grows to `lengths[1]` while slices are quick, and shrinks near the end. No
    slice begins once `watch` has expired. An error or Ctrl-C cancels it and is raised here.
    """
    (least, most), lock, finished = lengths, threading.Lock(), list[int]()
    start, length, failures = 0, least, list[BaseException]()

    def do_piece() -> float:
        """Do the next piece, and return the seconds that the rest would take."""
        nonlocal start, length
        with lock:
            fair = math.ceil((size - start) / threads)
            taken = min(length, max(fair, most // 4), most) // least * least or least
            rows, start = slice(start, min(start + taken, size)), start + taken
        if rows.start >= size:
            return 0
        began = time.perf_counter()
        finished.append(work(rows))
        seconds = time.perf_counter() - began
        length = next_piece_size(taken, seconds)
        return seconds * (size - start) / taken

    def help_out() -> None:
        try:
            while start < size and not watch.has_expired():
                do_piece()
        except BaseException as failure:
            failures.append(failure)
            watch.cancel()
        finally:
            ended.release()

    def tell() -> None:
        while finished:
            report(finished.pop())

    helpers, ended = list[threading.Thread](), threading.Semaphore(0)
    try:
        while start < size and not watch.has_expired():
            if do_piece() > _SECONDS_ALONE and not helpers:
                _start_threads(help_out, threads - 1, helpers)
            tell()
        # Windows hears Ctrl-C only between waits, and an interrupted `join` cannot be repeated.
        for _ in helpers:
            while not ended.acquire(timeout=PIECE_SECONDS):
                tell()
    except BaseException:
        watch.cancel()
        raise
    finally:
        for helper in helpers:
            helper.join()
    if failures:
        raise failures[0]
    tell()


def _start_threads(work: Callable[[], None], count: int, started: list[threading.Thread]) -> None:
    """Start up to `count` threads on `work`, and append them to `started`.

    Python may refuse some. A pool would refuse all once the main script has ended.
    """
    with contextlib.suppress(RuntimeError):
        for _ in range(count):
            (thread := threading.Thread(target=work)).start()
            started.append(thread)
