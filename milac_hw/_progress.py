"""Long work says what it is doing, to whoever listens."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

_listener = contextvars.ContextVar[Callable[[str], None] | None]("listener", default=None)


def working_on(what: str) -> None:
    if (listener := _listener.get()) is not None:
        listener(what)


@contextlib.contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def about(subject: str) -> contextlib.AbstractContextManager[None]:
    """Says that work is on this subject, and puts that in front of whatever the work says."""
    if not subject or (outer := _listener.get()) is None:
        return contextlib.nullcontext()
    outer(subject)
    return listening(lambda what: outer(f"{subject}: {what}"))
