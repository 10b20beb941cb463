"""Opening an MLflow store, and its experiment, safely."""

import contextlib
import logging
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock
from sqlalchemy import URL, make_url

_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    # With MLflow's own, a server that is down costs four minutes, and one that hangs twenty.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}


def sqlite_uri(path: Path) -> str:
    return URL.create("sqlite", database=str(path.absolute())).render_as_string()


@contextlib.contextmanager
def open_experiment(uri: str) -> Iterator[tuple[Any, str]]:
    """A client and the experiment's id. A SQLite store has one writer at a time."""
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    from mlflow import MlflowClient

    with contextlib.ExitStack() as stack:
        # MLflow logs a traceback for errors that it also raises.
        for logger in map(logging.getLogger, ("mlflow", "alembic")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        artifacts = None
        if database := _sqlite_file(uri):
            stack.enter_context(FileLock(f"{database}.lock"))
            if not database.exists():
                # Making the tables takes seconds, and MLflow cannot open a store that was left half made.
                with tempfile.TemporaryDirectory(prefix=".mlflow-", dir=database.parent) as scratch:
                    MlflowClient(sqlite_uri(Path(scratch, database.name)))
                    Path(scratch, database.name).replace(database)
            # MLflow would choose ./mlruns, wherever the command happens to run.
            artifacts = database.with_name("mlartifacts").as_uri()
        client = MlflowClient(uri)
        yield client, _experiment(client, artifacts)


def _sqlite_file(uri: str) -> Path | None:
    name = make_url(uri).database if uri.startswith(("sqlite:", "sqlite+")) else None
    # SQLite's own forms, :memory: and file:..., are no plain paths.
    return Path(name).resolve() if name and not name.startswith((":", "file:")) else None


def _experiment(client: Any, artifacts: str | None) -> str:
    from mlflow.exceptions import MlflowException

    name = os.environ.get("MLFLOW_EXPERIMENT_NAME") or "wmeval"
    if client.get_experiment_by_name(name) is None:
        try:
            # The tag opens the UI on the table of runs, and not on its views for tracing.
            client.create_experiment(name, artifacts, {"mlflow.experimentKind": "custom_model_development"})
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":  # Another run was quicker.
                raise
    experiment = client.get_experiment_by_name(name)
    # A deleted experiment keeps its name, and takes no runs.
    if experiment.lifecycle_stage != "active":
        raise MlflowException(
            f"the experiment {name} is deleted; restore it, or name another in MLFLOW_EXPERIMENT_NAME"
        )
    return experiment.experiment_id
