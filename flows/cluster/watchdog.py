"""Ends a private Ray's processes when its driver ends, even by SIGKILL.

Ray ties only its own children to the driver. Its agents then linger for a minute, and its workers for ever
where nothing reaps the dead raylet, as in a container without an init process.
"""

import contextlib
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator

import psutil

_MARK = "WMEVAL_PRIVATE_RAY"
_SWEEPS = 50  # A process that is stuck in the kernel must not keep the driver from ending.


@contextlib.contextmanager
def watchdog() -> Iterator[dict[str, str]]:
    """Variables that mark a process, and all that it starts, to end with this block or this process."""
    mark = uuid.uuid4().hex
    # In a session of its own, so that a signal to the driver's whole group leaves it to do its work.
    with subprocess.Popen(
        [sys.executable, "-P", __file__, mark],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ):
        # Without SPT_NOENV, the title that Ray gives a process overwrites its visible environment.
        yield {_MARK: mark, "SPT_NOENV": "1"}


def _kill_marked(mark: str) -> bool:
    found = False
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process.environ().get(_MARK) == mark:
                process.kill()
                found = True
    return found


if __name__ == "__main__":
    sys.stdin.read()  # The kernel closes the pipe however the driver ends.
    for _ in range(_SWEEPS):
        if not _kill_marked(sys.argv[1]):
            break
        time.sleep(0.1)
