"""The one error that means "the user's input is wrong"."""


class InputError(ValueError):
    """A setting, file or text cannot be used. The message names the cause and needs no traceback."""
