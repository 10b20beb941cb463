"""What a language-model watermark costs in quality and variety, and what it buys in detection.

docs/api.md describes these names. Each is imported on first use, so that the command starts at once.
"""

import importlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import _wmeval_worker  # noqa: F401  (It binds our packages before a user's own of the same names.)

if TYPE_CHECKING:
    from flows.api import Run, check, import_generations, open, run, score
    from flows.errors import RunError
    from flows.folder.prompt import Prompt
    from flows.scorers.attacks.attack import Attack
    from flows.scorers.detectors.detector import Detector
    from flows.scorers.metrics.metric import GroupMetric, TextMetric
    from wmcore.errors import InputError

__all__ = [
    "Attack",
    "Detector",
    "GroupMetric",
    "InputError",
    "Prompt",
    "Run",
    "RunError",
    "TextMetric",
    "check",
    "import_generations",
    "open",
    "run",
    "score",
]
_MODULES = {
    "Attack": "flows.scorers.attacks.attack",
    "Detector": "flows.scorers.detectors.detector",
    "GroupMetric": "flows.scorers.metrics.metric",
    "InputError": "wmcore.errors",
    "Prompt": "flows.folder.prompt",
    "RunError": "flows.errors",
    "TextMetric": "flows.scorers.metrics.metric",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'wmeval' has no attribute {name!r}")
    for package in ("evaluation", "actors", "flows"):
        if (
            Path(sys.modules[package].__file__ or "").resolve().parent.parent
            != Path(__file__).resolve().parent
        ):
            raise ImportError(
                f"wmeval has a package named {package}, but another of that name was imported first"
            )
    return getattr(importlib.import_module(_MODULES.get(name, "flows.api")), name)


def __dir__() -> list[str]:
    return __all__


def main() -> None:
    from flows.cli import main

    main()


if __name__ == "__main__":
    main()
