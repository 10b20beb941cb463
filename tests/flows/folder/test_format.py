"""What a release stored must open, whole, in every later one. Never regenerate or edit data/format-1."""

import json
import shutil

import pandas as pd
import pytest
from runs import CHECKOUT, generations, snapshot, wmeval

from flows.digests import seed_for

STORED = CHECKOUT / "tests" / "data" / "format-1"


def values(folder):
    summary = pd.read_parquet(folder / "summary.parquet")
    return summary.set_index(["arm", "stat", "metric", "attack", "level", "tokens"]).value.sort_index()


@pytest.mark.parametrize("keep_scores", [True, False])
def test_a_folder_of_version_1_gives_its_stored_results(ray_cluster, tmp_path, keep_scores):
    folder = shutil.copytree(
        STORED, tmp_path / "out", ignore=None if keep_scores else shutil.ignore_patterns("scores")
    )
    before = snapshot(folder / "generations")
    wmeval("report" if keep_scores else "score", folder)
    assert snapshot(folder / "generations") == before
    stored, found = values(STORED), values(folder)
    pd.testing.assert_series_equal(found[found.index.isin(stored.index)], stored)


def test_its_scores_are_reused_unless_a_correction_outdates_them(ray_cluster, tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "out")
    before = snapshot(folder / "scores")
    wmeval("score", folder)
    after = snapshot(folder / "scores")
    assert before.items() <= after.items()
    assert {path.parents[1].name.rpartition("-")[0] for path in after.keys() - before.keys()} == {
        "texts",
        "variety",
        "size-exact",
        *(f"metric-{name}" for name in ("truncated", "repetition", "shared_opening", "excess_surprise")),
    }


def test_text_watermarked_in_version_1_is_still_detected(tmp_path):
    arm = "gumbel-fixed-pool4"
    (tmp_path / "texts.txt").write_text("\n".join(generations(STORED).query("arm == @arm").text))
    found = [
        json.loads(line)
        for line in wmeval("detect", STORED, "--arm", arm, "texts.txt", "--json").splitlines()
    ]
    assert len(found) == 9
    assert max(text["log10_p"] for text in found) < -3


def test_a_resumed_run_draws_the_seeds_that_it_began_with():
    assert seed_for(0, "gumbel", 3, 7) == 10939743688761468520
