"""A clear error in place of a failed import, for the parts that need an optional library."""

from importlib.util import find_spec

from qofab.errors import TransportError


class MissingExtraError(TransportError, ImportError):
    pass


def require_extra(extra: str, part: str, *modules: str) -> None:
    if missing := [module for module in modules if find_spec(module) is None]:
        raise MissingExtraError(
            f"{part} needs {', '.join(missing)}: install the extra with "
            f"`pip install 'qofab[{extra}]'`"
        )
