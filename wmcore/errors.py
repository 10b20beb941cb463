"""The errors that mean "what the user named cannot be used"."""


class InputError(ValueError):
    """A setting, file or text cannot be used. The message names the cause and needs no traceback."""


class UnavailableError(InputError):
    """A hub, a server or Ray is busy or out of reach. A worker's job is retried, and a command exits with 1.

    It is an InputError so that whatever can do without a model, as stored scores can, still does.
    """
