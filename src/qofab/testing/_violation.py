"""What a checker raises."""


class ViolationError(Exception):
    """The arguments are the property that was violated, and how."""
