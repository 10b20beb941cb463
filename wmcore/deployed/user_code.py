"""A user's function or class: loading it, and calling it with the arguments that it names."""

import hashlib
import inspect
import pkgutil
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from inspect import Parameter
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from wmcore.errors import InputError


@dataclass(frozen=True)
class Code:
    setting: Any  # As given: `file.py:name`, `module:name`, or the callable.
    folder: str = field(compare=False, repr=False)  # What a relative path is relative to.

    @classmethod
    def from_setting(cls, name: str, setting: Any) -> Self:
        if not (callable(setting) or (isinstance(setting, str) and ":" in setting)):
            raise InputError(f"{name} must be `file.py:name`, `module:name` or a function, not {setting!r}")
        return cls(setting, str(Path.cwd()))

    def load(self) -> Callable[..., Any]:
        if callable(self.setting):
            return self.setting
        where, _, name = self.setting.rpartition(":")
        try:
            if where.endswith(".py"):
                found = getattr(_import_file(Path(self.folder, where)), name)
            else:
                found = pkgutil.resolve_name(self.setting)
        except Exception as error:  # The user's module may raise anything.
            raise InputError(f"cannot load {self.setting}: {type(error).__name__}: {error}") from error
        if not callable(found):
            raise InputError(f"{self.setting} is not a class or a function")
        return found


def parameters(function: Callable[..., Any]) -> list[Parameter]:
    """Those with a name of their own: not *args or **kwargs."""
    every = inspect.signature(function).parameters.values()
    return [one for one in every if one.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)]


def options_for(function: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that it names, or all of them if it takes **kwargs."""
    every = inspect.signature(function).parameters
    takes_all = any(one.kind is Parameter.VAR_KEYWORD for one in every.values())
    return {name: value for name, value in options.items() if takes_all or name in every}


def _import_file(path: Path) -> ModuleType:
    source = path.read_bytes()
    name = f"wmcore_user_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)  # Dataclasses look their module up while it runs.
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
