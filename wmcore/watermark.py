"""A watermark: a rule, a key scheme and a secret."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

from wmcore.detectors import alignment, sums
from wmcore.detectors.detection import Detection, as_text
from wmcore.errors import InputError
from wmcore.keyed_rule import KeyedRule
from wmcore.randomness import stretch
from wmcore.rule import defines
from wmcore.schemes import Fixed
from wmcore.settings import read_spec, typed, unknown

# Torch is imported only by the methods that need it: most detectors do not use it.
if TYPE_CHECKING:
    from wmcore.distribution import Distribution
    from wmcore.processor import Processor

_NEEDS = {
    "alignment": "keys: fixed",
    "likelihood": "a distortion-free rule that gives its watermarked distribution",
}


def _stretched(secret: bytes) -> bytes:
    if not isinstance(secret, bytes | bytearray) or not secret:
        raise InputError("the secret must be bytes, and not empty")
    return stretch(bytes(secret))


@dataclass(frozen=True)
class Watermark(KeyedRule):
    """Build one with `from_spec`."""

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any], secret: bytes) -> Watermark:
        """From a spec such as `{"rule": "beta", "beta": 0.1}`. Raises InputError for a wrong one."""
        return cls(*read_spec(spec), _stretched(secret))

    def with_secret(self, secret: bytes) -> Watermark:
        return replace(self, secret=_stretched(secret))

    @property
    def settings(self) -> dict[str, Any]:
        """The spec with every default filled in."""
        rule: Any = self.rule
        keys = {"keys": self.scheme.label, **asdict(self.scheme)}
        return {"rule": self.rule_name, **asdict(rule), **keys, "pool": self.pool}

    @property
    def distortion_free(self) -> bool:
        """The rule's claim, which `wmcore.audit` tests."""
        return self.rule.distortion_free

    @property
    def detectors(self) -> tuple[str, ...]:
        applies = {
            "exact": True,
            "hoeffding": True,
            "alignment": isinstance(self.scheme, Fixed),
            "likelihood": self.distortion_free and defines(type(self.rule), "reweight"),
        }
        return tuple(name for name in applies if applies[name])

    def logits_processor(
        self,
        temperature: float = 1.0,
        top_k: int = 50,
        top_p: float = 1.0,
        seed: int | None = None,
        pad_token_id: int | None = None,
    ) -> Processor:
        """For transformers' `generate`, with one beam. Give the sampling settings to this method.

        Without `seed`, fresh randomness comes from torch's global generator. `pad_token_id` keeps left
        padding out of the contexts.
        """
        from wmcore.processor import Processor

        return Processor(self, temperature, top_k, top_p, seed, pad_token_id)

    def detect(
        self, token_ids: Sequence[Sequence[int]], detector: str = "exact", **options: Any
    ) -> Detection:
        """A p-value for each text: its continuation's tokens, with no prompt and no padding."""
        self._require(detector)
        if detector == "likelihood":
            raise InputError("the likelihood detector needs the model's distributions: use detect_likelihood")
        for option in options:
            if (detector, option) != ("alignment", "resamples"):
                raise InputError(f"{detector} has no option {option!r}; only alignment takes 'resamples'")
        texts = [as_text(ids) for ids in token_ids]
        if detector == "alignment":
            return alignment.detect(self, texts, typed("resamples", options.get("resamples", 1000), "int"))
        return sums.exact(self, texts) if detector == "exact" else sums.hoeffding(self, texts)

    def detect_likelihood(
        self, token_ids: Sequence[int], dist: Distribution, prefix: Sequence[int]
    ) -> Detection:
        """One text, given P at each of its tokens and the tokens that the decoder saw before it."""
        from wmcore.detectors import likelihood

        self._require("likelihood")
        return likelihood.detect(self, as_text(token_ids), dist, as_text(prefix))

    def token_strengths(self, token_ids: Sequence[int]) -> list[float | None]:
        """Each token's score as a null quantile, or None if unscored, at the best offset and member."""
        return sums.strengths(self, as_text(token_ids))

    def _require(self, detector: str) -> None:
        if detector in self.detectors:
            return
        if detector in _NEEDS:
            raise InputError(f"the {detector} detector needs {_NEEDS[detector]}")
        raise unknown("detector", detector, self.detectors)
