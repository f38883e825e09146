"""The properties that the simulator checks throughout a run. `referee` gathers them."""


class ViolationError(Exception):
    """The arguments are the property that was violated, and how."""
