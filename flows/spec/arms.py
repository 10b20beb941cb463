"""From a spec's `watermarks` to named arms."""

import contextlib
import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from evaluation.records import BASELINE, FLOOR
from flows.errors import MissingError
from flows.spec import plugins
from flows.spec.loading import MOST_GRID_POINTS, grid
from wmcore import Watermark
from wmcore.errors import InputError
from wmcore.rules import RULES

_RULE_GROUP = "wmeval.rules"
_ANY_SECRET = b"settings only"


class Arm(BaseModel, frozen=True):
    # None for an unwatermarked arm, and for an imported one whose watermark is not named.
    watermark: dict[str, Any] | None = None
    code: str | None = None  # the digest of a researcher's own rule

    @property
    def identity(self) -> dict[str, Any]:
        """The settings, with a researcher's rule known by its code and not by where that lies."""
        if self.code and self.watermark:
            return {
                **self.watermark,
                "rule": f"{self.watermark['rule'].rpartition(':')[2]} with code {self.code}",
            }
        return self.watermark or {}


def expand(watermarks: Sequence[Mapping[str, Any]], spec_folder: str) -> dict[str, Arm]:
    """The two unwatermarked arms, then one for each point of each entry's grid."""
    arms = {BASELINE: Arm(), FLOOR: Arm()}
    for number, entry in enumerate(watermarks):
        where = f"watermarks.{number}"
        points = grid(entry, where)
        if "name" in entry and len(points) > 1:
            raise InputError(f"{where}: `name` names a single arm, but this entry makes {len(points)}")
        if len(arms) + len(points) > MOST_GRID_POINTS + 2:
            raise InputError(f"watermarks: more than the limit of {MOST_GRID_POINTS:,} arms")
        for point in points:
            try:
                name = point.pop("name", None)
                arm = describe(point, spec_folder)
                name = check_name(_default_name(arm, spec_folder) if name is None else str(name))
            except InputError as error:
                raise InputError(f"{where}: {error}") from error
            # Some file systems ignore case.
            if name.lower() in map(str.lower, arms):
                raise InputError(
                    f"{where}: there is already an arm named {name}; give this one another `name`"
                )
            arms[name] = arm
    return arms


def describe(settings: Mapping[str, Any], spec_folder: str) -> Arm:
    mark = watermark(settings, spec_folder, _ANY_SECRET)
    code = _rule(settings["rule"], spec_folder)[1]
    return Arm(watermark={**mark.settings, "rule": settings["rule"]}, code=code)


def watermark(settings: Mapping[str, Any], spec_folder: str, secret: bytes = _ANY_SECRET) -> Watermark:
    loaded = {"rule": _rule(settings["rule"], spec_folder)[0]} if "rule" in settings else {}
    return Watermark.from_spec({**settings, **loaded}, secret)


def edited_rules(arms: Mapping[str, Arm], spec_folder: str) -> dict[str, str | None]:
    """The arms whose rule is a user's and has been edited since it generated, with its present digest."""
    edited = {}
    for name, arm in arms.items():
        with contextlib.suppress(MissingError):
            if (
                arm.watermark
                and arm.code
                and (code := _rule(arm.watermark["rule"], spec_folder)[1]) != arm.code
            ):
                edited[name] = code
    return edited


def _rule(name: Any, spec_folder: str) -> tuple[Any, str | None]:
    """A user's class with its digest, or else the name as it is."""
    if (
        isinstance(name, str)
        and name not in RULES
        and (":" in name or name in plugins.installed(_RULE_GROUP))
    ):
        return plugins.load(name, _RULE_GROUP, spec_folder)
    return name, None


def check_name(name: str) -> str:
    """An arm's name is a folder's, and Hive readers take `null` for a missing value."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}", name) or ".." in name or name.lower() == "null":
        raise InputError(
            f"{name!r} cannot name an arm: use up to 100 letters, digits, dots, dashes and underscores"
        )
    return name


def _default_name(arm: Arm, spec_folder: str) -> str:
    """The rule, its first setting, and whatever else is not at its default: `beta-0.1-fixed-pool64`."""
    assert arm.watermark
    settings = arm.watermark
    mark = watermark(settings, spec_folder)
    rule: Any = mark.rule
    first = [field.name for field in dataclasses.fields(rule)][:1]
    parts = [plugins.short_name(settings["rule"])]
    for key, value in settings.items():
        text = re.sub(r"[^A-Za-z0-9.-]", "", str(value).removesuffix(".0"))
        if key in first or (key == "keys" and value != "ngram"):
            parts.append(text)
        elif key not in ("rule", "keys") and not _is_default(key, mark):
            parts.append(text if key == "repeats" else f"{key}{text}")
    return "-".join(parts)


def _is_default(key: str, mark: Watermark) -> bool:
    others = {name: value for name, value in mark.settings.items() if name != key}
    try:
        return (
            Watermark.from_spec({**others, "rule": type(mark.rule)}, _ANY_SECRET).settings[key]
            == mark.settings[key]
        )
    except InputError:
        return False
