"""Holding back Ctrl-C while the weights are half written."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from torchprox.core.hosts.internals import signals


def uninterrupted(*actions: Callable[[], object]) -> None:
    """Run the actions to their end, and only then deliver a SIGINT that came meanwhile."""
    handler = signals.getsignal(signals.SIGINT)
    held: list[Any] = []
    holding = callable(handler) and threading.current_thread() is threading.main_thread()
    if holding:
        signals.signal(signals.SIGINT, lambda *arguments: held.append(arguments))
    try:
        for action in actions:
            action()
    finally:
        if holding:
            signals.signal(signals.SIGINT, handler)
        if held:
            handler(*held[0])
