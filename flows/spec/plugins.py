"""A researcher's own rule or metric, named as `file.py:name`, `package.module:name` or an entry point."""

import hashlib
import importlib.util
import inspect
import pkgutil
import sys
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from wmcore.errors import InputError


def installed(group: str) -> list[str]:
    return [point.name for point in entry_points(group=group)]


def load(name: str, group: str, spec_folder: str) -> Any:
    """The named object. Its module travels to the workers with each job, so they need not have it."""
    where, colon, attribute = name.rpartition(":")
    search = [folder for folder in (spec_folder, str(Path.cwd())) if folder not in sys.path]
    sys.path.extend(search)
    try:
        if not colon:
            found = entry_points(group=group)[name].load()
        elif where.endswith(".py"):
            found = getattr(_import_file(Path(where)), attribute)
        else:
            found = pkgutil.resolve_name(name)
    except Exception as error:  # The user's module may raise anything.
        raise InputError(f"cannot load {name}: {type(error).__name__}: {error}") from error
    finally:
        for folder in search:
            sys.path.remove(folder)
    module = inspect.getmodule(found)
    if module is None or not callable(found):
        raise InputError(f"{name} is not a class or a function")
    if module.__name__.partition(".")[0] != "wmcore":
        cloudpickle.register_pickle_by_value(module)
    return found


def code_digest(found: Any) -> str:
    """Of the file that defines `found`: edited code must not be taken for what made the stored results."""
    return hashlib.sha256(Path(inspect.getfile(found)).read_bytes()).hexdigest()[:16]


def short_name(name: str) -> str:
    return name.rpartition(":")[2].lower().strip("_")


def _import_file(path: Path) -> ModuleType:
    name = f"wmeval_plugin_{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            # From the source: Python's bytecode cache misses an edit of equal size within one second.
            exec(compile(path.read_bytes(), path, "exec"), vars(sys.modules[name]))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
