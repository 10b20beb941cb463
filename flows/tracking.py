"""MLflow: a parent run for a folder and its scoring, and a child run for each arm.

It runs after all files are written, and only on the driver. A run is marked finished last, so that logging
again completes what an outage cut short and adds nothing else.
"""

import contextlib
import json
import logging
import os
import re
import shlex
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from filelock import FileLock

from flows.folder import PROMPTS, RECORD, Folder
from flows.tracked_metrics import arm_metrics

DATABASE = "mlflow.db"
_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    # MLflow's own retries take minutes to give up on a server that is down.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
_LONGEST_PARAM = 500


def track(folder: Folder, stats: pd.DataFrame, files: Mapping[str, bytes]) -> str:
    """Logs what MLflow lacks, and returns how to look at it."""
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    if uri := os.environ.get("MLFLOW_TRACKING_URI"):
        with _one_writer(uri):
            _log(uri, None, folder, stats, files)
        return (
            re.sub(r"//[^/]*@", "//", uri)
            if uri.startswith("http")
            else _ui_command('"$MLFLOW_TRACKING_URI"')
        )
    uri = _sqlite(Path(DATABASE))
    with _one_writer(uri):
        _log(uri, Path("mlartifacts").absolute().as_uri(), folder, stats, files)
    if folder.store.remote:
        _keep_beside_results(folder, stats)
    return _ui_command(shlex.quote(uri))


def _keep_beside_results(folder: Folder, stats: pd.DataFrame) -> None:
    """The driver's disk may go with its cluster. This store holds no artifacts, as those lie around it."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, DATABASE)
        if folder.store.exists(DATABASE):
            copy.write_bytes(folder.store.read(DATABASE))
        _log(_sqlite(copy), Path(scratch).as_uri(), folder, stats, None)
        folder.store.write(DATABASE, copy.read_bytes())


def _log(
    uri: str, artifacts: str | None, folder: Folder, stats: pd.DataFrame, files: Mapping[str, bytes] | None
) -> None:
    from mlflow import MlflowClient
    from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param

    for logger in ("mlflow", "alembic"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    client, record = MlflowClient(uri), folder.record
    experiment = _experiment(client, artifacts)
    ids = {"wmeval.generation_id": record.generation_id, "wmeval.scoring_id": record.scoring_id}
    existing = {run.data.tags.get("wmeval.arm"): run for run in _search(client, experiment, ids)}
    source = json.dumps({"uri": folder.store.locate(PROMPTS)})
    profile = json.dumps({"num_rows": record.layout.prompts})
    dataset = Dataset(
        "prompts",
        record.prompts_digest[:16],
        "s3" if folder.store.remote else "local",
        source,
        profile=profile,
    )

    @contextlib.contextmanager
    def logging_to(run: Any, params: Mapping[str, Any]) -> Iterator[str]:
        # A param cannot change, and a path may have since the run was begun.
        new = [
            Param(key, str(value)[:_LONGEST_PARAM])
            for key, value in params.items()
            if key not in run.data.params
        ]
        client.log_batch(run.info.run_id, params=new)
        client.log_inputs(
            run.info.run_id, [DatasetInput(dataset, [InputTag("mlflow.data.context", "evaluation")])]
        )
        yield run.info.run_id
        client.set_terminated(run.info.run_id)

    shared = _shared_params(folder)
    tags = ids | {
        "wmeval.folder": folder.store.location,
        "wmeval.run": record.spec.name[:_LONGEST_PARAM],
        "mlflow.source.name": "wmeval",
    }
    parent = existing.get(None) or client.create_run(
        experiment, tags=tags, run_name=record.spec.name[:200] or "run"
    )
    if parent.info.status != "FINISHED":
        with (
            logging_to(parent, shared | {"arms": len(record.arms)}) as run_id,
            tempfile.TemporaryDirectory() as scratch,
        ):
            if files is not None:
                spec = yaml.safe_dump(record.spec.model_dump(), sort_keys=False, allow_unicode=True).encode()
                for name, content in {**files, "spec.yaml": spec, RECORD: folder.store.read(RECORD)}.items():
                    Path(scratch, name).parent.mkdir(exist_ok=True)
                    Path(scratch, name).write_bytes(content)
                client.log_artifacts(run_id, scratch)
    for name, arm in record.arms.items():
        child_tags = tags | {"wmeval.arm": name, "mlflow.parentRunId": parent.info.run_id}
        child = existing.get(name) or client.create_run(experiment, tags=child_tags, run_name=name)
        if child.info.status != "FINISHED":
            with logging_to(child, {**(arm.watermark or {"rule": "none"}), **shared, "arm": name}) as run_id:
                # One timestamp, so that a metric sent twice is stored once. The client splits the batch.
                points = arm_metrics(stats[stats.arm == name], record.scorers)
                client.log_batch(
                    run_id, metrics=[Metric(k, v, child.info.start_time, step) for k, step, v in points]
                )


def _shared_params(folder: Folder) -> dict[str, Any]:
    """On the children too, since MLflow compares children of different parents by their own params."""
    record, spec = folder.record, folder.record.spec
    params: dict[str, Any] = {"data.prompts": record.layout.prompts, "run.seed": spec.seed}
    params["secret.fingerprint"] = record.secret_fingerprint
    if spec.model:
        params |= {"model.name": spec.model.name, "model.revision": record.model_revision}
    if not record.imported:
        params |= {f"sampling.{key}": value for key, value in spec.sampling.model_dump().items()}
        params |= {"model.dtype": record.dtype, "data.source": spec.data and spec.data.source}
    return params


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
    return client.get_experiment_by_name(name).experiment_id


def _search(client: Any, experiment: str, tags: Mapping[str, str]) -> Iterator[Any]:
    query, token = " and ".join(f"tags.`{key}` = '{value}'" for key, value in tags.items()), None
    while True:
        page = client.search_runs([experiment], query, page_token=token)
        yield from page
        if not (token := page.token):
            return


def _one_writer(uri: str) -> contextlib.AbstractContextManager[Any]:
    """Two processes that create or migrate one SQLite store at once corrupt it."""
    from sqlalchemy import make_url

    database = make_url(uri).database if uri.startswith("sqlite:") else None
    return FileLock(f"{database}.lock") if database else contextlib.nullcontext()


def _sqlite(path: Path) -> str:
    from sqlalchemy import URL

    return URL.create("sqlite", database=str(path.absolute())).render_as_string()


def _ui_command(uri: str) -> str:
    beside_python = Path(sys.executable).with_name("mlflow")
    return f"{shlex.quote(str(beside_python)) if beside_python.exists() else 'mlflow'} ui --backend-store-uri {uri}"
