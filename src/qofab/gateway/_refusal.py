"""A request that the gateway turns down, with the cause."""

STATUS = {
    "malformed": 400,
    "not found": 404,
    "not delivered": 404,
    "wrong method": 405,
    "too slow": 408,
    "dropped": 410,
    "pruned": 410,
    "too large": 413,
    "over limit": 429,
    "busy": 503,
}
"""The HTTP status of each cause. "over limit" is this client's doing; "busy" is not."""


class Refusal(Exception):
    def __init__(self, cause: str, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.cause = cause
        self.status = STATUS[cause]
        self.body: dict[str, object] = {"error": cause, "message": message}
        self.for_load = cause in ("over limit", "busy")
        self.headers = {"Retry-After": "1"} if self.for_load else headers
