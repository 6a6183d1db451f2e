"""Stopping on SIGTERM, which is how schedulers preempt a job.

Outputs and journals survive a kill at any moment, so nothing is unwound. A thread does the stopping, because
Python runs no handler while the main thread is in a long kernel or waits for another host.
"""

import atexit
import contextlib
import os
import signal
import threading
import time

import jax

from jasr.runtime import hosts
from jasr.runtime.console import fall_silent

_STATUS = 128 + signal.SIGTERM
_POLL_SECONDS = 0.5
# Waits before exiting, so that the other hosts learn why. The first host holds their connections, so it exits last.
_LINGER_SECONDS, _FIRST_LINGER_SECONDS = 1.5, 3.0

_stopping = threading.Lock()


def _stop(reason: str) -> None:
    _stopping.acquire()
    linger = _FIRST_LINGER_SECONDS if hosts.is_first() else _LINGER_SECONDS
    try:
        threading.Timer(linger, os._exit, [_STATUS]).start()  # Exits even if the code below blocks.
        fall_silent()
        os.write(2, f"error: {reason}. Finished work is kept, and the same command resumes.\n".encode())
        if jax.distributed.is_initialized():
            hosts.announce_stop()
            time.sleep(linger)
    finally:
        os._exit(_STATUS)


def wait_if_stopping() -> None:
    """Blocks for ever if the process is stopping, so that errors caused by the stop print no second message."""
    with _stopping:
        pass


def stop_on_sigterm() -> None:
    if os.name != "posix" or threading.current_thread() is not threading.main_thread():
        return
    signals, wakeup = os.pipe()
    os.set_blocking(wakeup, False)

    def watch() -> None:
        while signal.SIGTERM not in os.read(signals, 64):
            pass
        _stop("stopped by SIGTERM")

    def restore() -> None:
        """Restores default handling in a forked child, whose SIGTERM would otherwise reach the parent's pipe."""
        with contextlib.suppress(ValueError):
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)

    threading.Thread(target=watch, daemon=True).start()
    signal.set_wakeup_fd(wakeup, warn_on_full_buffer=False)
    # The handler writes to the pipe too, in case a library has replaced the wakeup file descriptor.
    signal.signal(signal.SIGTERM, lambda number, _: os.write(wakeup, bytes([number])))
    os.register_at_fork(after_in_child=restore)


def stop_with_other_hosts() -> None:
    finished = threading.Event()

    def watch() -> None:
        while not finished.wait(_POLL_SECONDS):
            if hosts.is_stop_announced():
                _stop("stopped, since another host got SIGTERM")

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    # atexit runs these in reverse order, and before JAX closes the connection.
    atexit.register(thread.join, 5)
    atexit.register(finished.set)
