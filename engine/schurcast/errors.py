"""The errors and the warning that schurcast raises."""


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the remedy."""


class TooLargeError(InputError, MemoryError):
    """The job is past a stated limit, or its result would not fit in memory."""


class BackendError(RuntimeError):
    """The back end that was asked for cannot run here."""


class SchurcastWarning(UserWarning):
    """The job finished, with something that the caller should know."""
