"""The summary stage: one task for each arm reads its scores, and only aggregates reach the driver."""

import functools
from collections.abc import Callable, Iterator, Set
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from evaluation.records import ArmScores, Detections, Summary
from evaluation.statistics import summarize_arm
from flows.cluster.jobs import Job
from flows.folder.files import Folder, score_name
from flows.folder.inventory import Inventory, blocks_of, stages
from flows.folder.record import BASELINE, FLOOR, ScorerRecord

_KEY = ["prompt_id", "sample"]


def summarize(folder: Folder, inventory: Inventory, run: Callable[[list[Job]], None]) -> Summary | None:
    """None if nothing has been scored yet."""
    lacking = {name for files in stages(folder.record).values() for name, _ in files} - inventory.whole
    found: dict[str, Summary | None] = dict.fromkeys(folder.record.arms)
    scores = _Scores(folder, lacking)
    run(
        [
            Job(
                "summarizing",
                f"the summary of {arm}",
                functools.partial(scores.summarize, arm),
                on_result=functools.partial(found.__setitem__, arm),
            )
            for arm in found
        ]
    )
    parts = [part for part in found.values() if part]
    if not parts:
        return None

    def joined(field: str) -> pd.DataFrame:
        frames = [getattr(part, field) for part in parts]
        return pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)

    return Summary(joined("stats"), joined("roc"), joined("quantiles"))


@dataclass(frozen=True)
class _Scores:
    folder: Folder
    lacking: Set[str]

    def summarize(self, arm: str) -> Summary | None:
        metrics, baseline, floor = self._metrics(arm), self._metrics(BASELINE), self._metrics(FLOOR)
        if metrics is None or baseline is None:
            return None
        scores = ArmScores(
            arm,
            metrics,
            variety=next((frame for _, frame in self._frames("variety", arm)), None),
            texts=next((frame for _, frame in self._frames("texts", arm)), None),
            corpus=self._corpus(arm),
            detections=self._detections(arm),
            attacks={s.label: f for s, f in self._frames("attack", arm, lambda s: ["changed", "similarity"])},
            calibration=next((frame for _, frame in self._frames("calibration", arm)), None),
        )
        floor_scores = None if floor is None else ArmScores(FLOOR, floor)
        return summarize_arm(
            scores, ArmScores(BASELINE, baseline), floor_scores, self.folder.record.spec.seed
        )

    def _metrics(self, arm: str) -> pd.DataFrame | None:
        frames = self._frames("metric", arm, lambda scorer: list(scorer.settings["columns"].values()))
        indexed = [frame.set_index(_KEY) for _, frame in frames]
        return pd.concat(indexed, axis=1).reset_index() if indexed else None

    def _corpus(self, arm: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        corpus = {}
        for scorer in self.folder.record.scorers:
            if column := scorer.corpus_column:
                table = self._table(scorer, arm, [column])
                if table is not None and len(table := table.drop_null()):
                    counts = table[column].combine_chunks().flatten().to_numpy().astype(np.int64)
                    corpus[scorer.label] = table["prompt_id"].to_numpy(), counts.reshape(len(table), -1)
        return corpus

    def _detections(self, arm: str) -> Iterator[Detections]:
        labels = {scorer.id: scorer.label for scorer in self.folder.record.scorers}
        for scorer, frame in self._frames("detector", arm):
            marked, unmarked, human = (
                frame[frame.texts == texts] for texts in ("marked", "unmarked", "human")
            )
            attack, human = labels.get(scorer.reads or ""), human if len(human) else None
            yield Detections(scorer.label, attack, marked, unmarked, human, scorer.calibrated(arm))

    def _frames(
        self, kind: str, arm: str, columns: Callable[[ScorerRecord], list[str]] | None = None
    ) -> Iterator[tuple[ScorerRecord, pd.DataFrame]]:
        for scorer in self.folder.record.scorers:
            if scorer.kind == kind and (
                table := self._table(scorer, arm, columns(scorer) if columns else None)
            ):
                yield scorer, table.to_pandas()

    def _table(self, scorer: ScorerRecord, arm: str, columns: list[str] | None) -> pa.Table | None:
        blocks = blocks_of(scorer, self.folder.record) if arm in scorer.arms else ()
        names = [name for block in blocks if (name := score_name(scorer.id, arm, block)) not in self.lacking]
        tables = [self.folder.read(name, columns and [*_KEY, *columns]) for name in names]
        return pa.concat_tables(tables) if tables else None
