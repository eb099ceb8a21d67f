"""Start the `tsa-gym` command. It stands apart, so that it runs before any slow import."""

import os
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


@contextmanager
def starting_up() -> Iterator[None]:
    """Ctrl-C ends the process with one line.

    It is not raised, since extension modules that are loading turn it into other errors.
    """

    def leave(*_: object) -> None:
        os.write(2, b"Interrupted.\n")
        os._exit(130)

    # Not if it is ignored, as in a background job, or has another handler.
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours := usual and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def main(argv: Sequence[str] | None = None) -> int:
    """`planners.cli.main.main`, once it is imported."""
    with starting_up():
        from planners.cli.main import main as command
    return command(argv)
