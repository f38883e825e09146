"""Taking errors out of the exception groups that nurseries put them in."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def ungrouped() -> Iterator[None]:
    """Around a nursery: a lone error comes out bare, and several stay in their group."""
    try:
        yield
    except BaseExceptionGroup as group:
        if len(group.exceptions) > 1:
            raise
        error = group.exceptions[0]
    else:
        return
    context = error.__context__
    try:
        raise error
    finally:
        error.__context__ = context  # Raising has put the group there, in place of the cause.


def first_error(error: BaseException) -> BaseException:
    """The first that is no group, however deep it lies."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
