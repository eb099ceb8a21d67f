"""Keep a forked process from waiting for ever on a lock that another thread held at the fork."""

import os
import sys
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any


def hold_while_forking(lock: Any) -> None:
    """Make every fork wait for `lock`, so that the child finds what it guards whole."""
    if hasattr(os, "register_at_fork"):  # Windows has no fork
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )


def after_fork(mend: Callable[[], None]) -> None:
    """Call `mend` in every forked child, where only the thread that forked lives on."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=mend)


def _unlock_cached_properties() -> None:
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] in ("planners", "tsa_gym"):
            for kind in list(getattr(module, "__dict__", {}).values()):
                for member in vars(kind).values() if isinstance(kind, type) else ():
                    if isinstance(member, cached_property):
                        vars(member)["lock"] = threading.RLock()


if sys.version_info < (3, 12):  # there, all instances of a class share a lock for each property
    after_fork(_unlock_cached_properties)
