"""Where Ray's workers enter wmeval.

`flows` and `evaluation` are common names, and Ray puts the user's folder first on its workers' path. So this
module binds our packages to the copies that lie beside it before anything imports them.
"""

import gc
import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from typing import Any

for _name in ("wmcore", "evaluation", "actors", "flows"):
    _spec = importlib.machinery.PathFinder.find_spec(_name, [str(Path(__file__).parent)])
    if _name not in sys.modules and _spec and _spec.loader:
        sys.modules[_name] = importlib.util.module_from_spec(_spec)
        _spec.loader.exec_module(sys.modules[_name])


def execute(parcel: bytes) -> Any:
    """What every Ray task runs."""
    gc.set_threshold(100_000)  # Imports make millions of lasting objects, and searching those takes seconds.
    from flows.cluster.worker import execute

    return execute(parcel)


class Replica:
    """What every Ray actor is."""

    def execute(self, parcel: bytes) -> Any:
        return execute(parcel)
