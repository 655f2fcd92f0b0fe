"""The errors and the warning that schurcast raises."""


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the remedy."""


class TooLargeError(InputError, MemoryError):
    """The job is past a stated limit, or its result would not fit in memory."""


class BackendError(RuntimeError):
    """The back end that was asked for cannot run here."""


class SchurcastWarning(UserWarning):
    """The job finished, with something that the caller should know."""


class SelfTestError(BackendError):
    """The back end runs, and gives a wrong answer."""


class FailedSeriesWarning(SchurcastWarning):
    """Some series of a batch got a status in place of a result."""

    def __init__(self, failed: int, total: int, verb: str, first: object, reason: str) -> None:
        super().__init__(failed, total, verb, first, reason)
        self.summary = f"{failed} of {total} series could not be {verb}"
        self._first = f"The first is {first!r}: {reason}"

    def __str__(self) -> str:
        return f"{self.summary}; see .status. {self._first}"
