"""P-values for any texts, under the watermark of one of a folder's arms."""

from collections.abc import Sequence

import numpy as np

from flows.folder.files import Folder
from flows.folder.models import watermarks
from flows.log import warn
from flows.scorers.detectors.detector import Detector
from flows.scorers.entries import build
from flows.scorers.scorer import Scorer
from flows.scorers.table import FAMILIES
from flows.stages.arm_checks import check_arms
from flows.stages.reopen import with_changes
from wmcore.errors import InputError
from wmcore.settings import unknown


def detect_texts(
    folder: Folder, arm: str, texts: list[str], name: str | None, changes: Sequence[str], trust_code: bool
) -> dict[str, np.ndarray]:
    # The folder's own scorers do not run, so their code is neither needed nor checked.
    folder = with_changes(folder, [*changes, *(f"{section}=[]" for section in FAMILIES)], trust_code)
    marked = [name for name, settings in folder.record.arms.items() if settings.watermark]
    if arm not in marked:
        raise unknown("watermarked arm", arm, marked)
    if not all(isinstance(text, str) for text in texts):
        raise InputError("each text to detect must be a string")
    ring, codec = watermarks(folder.record, [arm])[arm], folder.codec()
    mark = ring.first
    name = name or mark.detectors[0]
    detector = build(FAMILIES["detectors"], {"name": name}, "detector", ".")
    for note in check_arms(folder.record.model_copy(update={"arms": {arm: folder.record.arms[arm]}})):
        warn(note)
    if not mark.traits.gives_p_values:
        warn(f"{arm} has no p-values: log10_p holds its detector's score, negated")
    assert codec
    assert isinstance(detector, Detector)
    if type(detector).load is not Scorer.load:
        raise InputError(f"the {name} detector needs a model, and so runs only in `wmeval score`")
    if not detector.fits(mark):
        raise InputError(f"the {name} detector does not fit {arm}, which has {', '.join(mark.detectors)}")
    # Which secret a text was made under is unknown, so the best of them all is corrected for their number.
    found = detector.detect_foreign(mark, codec, texts)
    for other in (detector.detect_foreign(ring.of(number), codec, texts) for number in range(1, ring.count)):
        better = other["log10_p"] < found["log10_p"]
        found = {column: np.where(better, other[column], values) for column, values in found.items()}
    if mark.traits.gives_p_values:
        found["log10_p"] = np.minimum(found["log10_p"] + np.log10(ring.count), 0)
    return {column: values for column, values in found.items() if column != "score"}
