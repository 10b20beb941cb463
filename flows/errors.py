"""Errors beside `InputError`."""

from wmcore.errors import InputError


class RunError(RuntimeError):
    """The work is not complete, and the input is not at fault."""


class MissingError(InputError):
    """A file, module or variable is not on this machine. Stored scores may stand in for what needs it."""
