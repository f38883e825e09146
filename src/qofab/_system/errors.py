"""Plain errors in place of a failed import, and of the groups that nurseries put errors in."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from qofab.errors import TransportError


class MissingExtraError(TransportError, ImportError):
    pass


def require_extra(extra: str, part: str, *modules: str) -> None:
    """For a part that needs an optional library."""
    if missing := [module for module in modules if find_spec(module) is None]:
        raise MissingExtraError(
            f"{part} needs {', '.join(missing)}: install the extra with "
            f"`pip install 'qofab[{extra}]'`"
        )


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
