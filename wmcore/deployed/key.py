"""A library's key: a value, the name of an environment variable, or neither. No message shows its value."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Self

from wmcore.errors import InputError

KeyValue = int | list[int]


@dataclass(frozen=True)
class Key:
    value: int | tuple[int, ...] | None = field(default=None, repr=False)
    env: str | None = None
    # The variable's text, once it has been read.
    _text: list[str] = field(default_factory=list, repr=False, compare=False)

    @classmethod
    def from_setting(cls, setting: Any) -> Self:
        if setting is None:
            return cls()
        if isinstance(setting, Mapping):
            name = setting.get("env")
            if len(setting) != 1 or not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_]\w*", name):
                raise InputError(
                    "a key from the environment is written {env: NAME}, with the variable's name"
                )
            return cls(env=name)
        if _is_whole(setting):
            return cls(int(setting))
        if isinstance(setting, list | tuple) and all(map(_is_whole, setting)):
            return cls(tuple(map(int, setting)))
        raise InputError("key must be a whole number, a list of them for SynthID, or {env: NAME}")

    @property
    def setting(self) -> Any:
        if self.env:
            return {"env": self.env}
        return list(self.value) if isinstance(self.value, tuple) else self.value

    @property
    def is_given(self) -> bool:
        return self.env is not None or self.value is not None

    def number(self, bits: int) -> int:
        value = self._resolved()
        if not (isinstance(value, int) and 0 <= value < 2**bits):
            raise InputError(f"{self._source} must be a whole number from 0 to 2**{bits} − 1")
        return value

    def numbers(self, bits: int) -> list[int]:
        value = self._resolved()
        value = (value,) if self.env and isinstance(value, int) else value
        if not (isinstance(value, tuple) and value and all(0 <= number < 2**bits for number in value)):
            raise InputError(f"{self._source} must be a list of whole numbers from 0 to 2**{bits} − 1")
        return list(value)

    def __getstate__(self) -> dict[str, Any]:
        """A worker may not have the variable, so its value travels with the watermark."""
        self._resolved()
        return vars(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # Copying must not need the variable, as pickling does.

    @property
    def _source(self) -> str:
        return f"the key in the environment variable {self.env}" if self.env else "key"

    def _resolved(self) -> int | tuple[int, ...] | None:
        """None for a variable that holds neither a number nor a list."""
        if self.env is None:
            return self.value
        if not self._text:
            if not (text := os.environ.get(self.env, "").strip()):
                raise InputError(f"the watermark's key is {{env: {self.env}}}, but that variable is not set")
            self._text.append(text)
        text = self._text[0]
        bracketed = text[0] == "[" and text[-1] == "]"
        parts = (text[1:-1] if bracketed else text).split(",")
        if not all(re.fullmatch(r"\s*[0-9]{1,20}\s*", part) for part in parts):
            return None
        return tuple(map(int, parts)) if bracketed or len(parts) > 1 else int(parts[0])


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
