"""What a caller may need to know of a watermark, so that it never has to switch on the rule's name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Traits:
    """The defaults describe our own rules."""

    detection_device: str | None = None  # The torch device that `detect` uses, or None if it needs no torch.
    reads_text: bool = False  # Whether `detect` needs `texts`, or a tokenizer to make them.
    gives_p_values: bool = True  # If not, `log10_p` is a negated score, good only for ranking texts.
    gives_keys: bool = True  # Whether a draw names its key, so that collisions can be counted.
    takes_secret: bool = True  # Whether `with_secret` can give an independent watermark.


@dataclass(frozen=True)
class SettingKinds:
    """The spec keys of a rule that need care."""

    lists: tuple[str, ...] = ()  # One value is a list, so only a list of lists is a grid.
    unnamed: tuple[str, ...] = ()  # Never part of a default name.
    code: tuple[str, ...] = ()  # A function, or the path to one.
