"""What samplers and detectors need to know of a watermark."""

from dataclasses import dataclass, field

from wmcore.rule import Rule
from wmcore.schemes import Scheme


@dataclass(frozen=True)
class KeyedRule:
    rule_name: str
    rule: Rule
    scheme: Scheme
    pool: int
    secret: bytes = field(repr=False)  # Stretched to 1,024 bits.
