"""The detectors that a watermark has itself, from the sum of its tokens' scores."""

from flows.scorers.detectors.detector import Detector
from wmcore import Detection, Watermark


class ScoreSum(Detector):
    def fits(self, mark: Watermark) -> bool:
        return self._name in mark.detectors

    def detect(self, mark: Watermark, token_ids: list[list[int]], texts: list[str]) -> Detection:
        return mark.detect(token_ids, self._name, texts=texts)
