"""The command line. Each command imports what it needs, so that `--help` answers at once."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from wmcore.errors import InputError

app = typer.Typer(
    help="What a language-model watermark costs in quality and variety, and what it buys in detection.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

SpecName = Annotated[
    str, typer.Argument(metavar="SPEC", help="A YAML file, or a built-in name such as demo.")
]
Directory = Annotated[str, typer.Argument(metavar="DIR", help="A run folder: a path or s3://...")]
File = Annotated[
    str, typer.Argument(metavar="FILE", help="JSON Lines, JSON, CSV, TSV, Parquet or plain text.")
]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="a.b=VALUE", help="Change a field of the spec; VALUE is YAML. `+=` adds to a list."
    ),
]
Address = Annotated[str | None, typer.Option(help="A Ray cluster. Default: RAY_ADDRESS, else a private Ray.")]
Format = Annotated[str | None, typer.Option("--format", help="FILE's format, if its name does not show it.")]
Encoding = Annotated[str | None, typer.Option(help="FILE's encoding, such as cp1252, if it is not Unicode.")]
Delimiter = Annotated[str | None, typer.Option(help="FILE's delimiter, if that is ambiguous.")]


@app.command()
def run(
    spec: SpecName,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="The run folder. Default: runs/NAME.")
    ] = None,
    changes: Changes = None,
    address: Address = None,
) -> None:
    """Generate, score, report and track. The same command again resumes."""
    from flows import commands

    _exit_by(lambda: commands.run(spec, out, changes or [], address))


@app.command()
def check(spec: SpecName, changes: Changes = None) -> None:
    """Validate a spec, and print its arms, rows, tokens and resources. Loads no weights."""
    from flows import inspection

    _exit_by(lambda: inspection.check(spec, changes or []))


@app.command()
def fetch(
    spec: SpecName,
    changes: Changes = None,
    refresh: Annotated[bool, typer.Option("--refresh", help="Read a hub data set anew.")] = False,
) -> None:
    """Cache every model and the prompts of a spec, so that it then runs offline."""
    from flows import first_run

    _exit_by(lambda: first_run.fetch(spec, changes or [], refresh))


@app.command("try")
def try_(
    spec: SpecName,
    changes: Changes = None,
    address: Address = None,
    out: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="Where to make the scratch folder. Workers must see it."),
    ] = None,
) -> None:
    """Take a few prompts through every stage, and estimate the hours that the whole run would take."""
    from flows import first_run

    _exit_by(lambda: first_run.try_(spec, changes or [], address, out))


@app.command()
def audit(spec: SpecName, changes: Changes = None) -> None:
    """Test each watermark without a model: is it distortion-free, and are its p-values valid?"""
    from flows import inspection

    _exit_by(lambda: inspection.audit(spec, changes or []))


@app.command()
def score(folder: Directory, changes: Changes = None, address: Address = None) -> None:
    """Score a folder with other metrics, detectors or attacks. Generates nothing."""
    from flows import commands

    _exit_by(lambda: commands.score(folder, changes or [], address))


@app.command("import")
def import_(
    file: File,
    out: Annotated[str, typer.Option(metavar="DIR", help="The run folder to make.")],
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=COLUMN",
            help="Roles: text, arm, prompt, prompt_id, reference, token_ids, perplexity, score. "
            "By default each is the column of that name.",
        ),
    ] = None,
    baseline: Annotated[str, typer.Option(metavar="ARM", help="The unwatermarked arm.")] = "none",
    floor: Annotated[str | None, typer.Option(metavar="ARM", help="A second unwatermarked arm.")] = None,
    model: Annotated[
        str | None, typer.Option(help="The generating model, for perplexity and detection.")
    ] = None,
    watermark: Annotated[
        list[str] | None, typer.Option(metavar="ARM=SETTINGS", help="An arm's watermark, as in a spec.")
    ] = None,
    score_kind: Annotated[
        str | None,
        typer.Option(help="What the score column holds: p, log10_p, z, or score (higher is marked)."),
    ] = None,
    file_format: Format = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    changes: Changes = None,
    address: Address = None,
) -> None:
    """Make a run folder from generations made elsewhere, and score it."""
    from flows.stages.import_reading import Options
    from flows.stages.importing import import_generations

    reading = {"format": file_format, "encoding": encoding, "delimiter": delimiter}
    options = Options(column or [], baseline, floor, model, watermark or [], score_kind, reading)
    _exit_by(lambda: import_generations(file, out, options, changes or [], address))


@app.command()
def report(folder: Directory, address: Address = None) -> None:
    """Rebuild the summary and the report from the scores, and send MLflow what it lacks."""
    from flows import commands

    _exit_by(lambda: commands.report(folder, address))


@app.command()
def status(folder: Directory) -> None:
    """Files done and missing, per stage. Exits with 1 while any is missing."""
    from flows import inspection

    _exit_by(lambda: inspection.status(folder))


@app.command()
def detect(
    folder: Directory,
    file: File,
    arm: Annotated[str, typer.Option(metavar="NAME", help="The arm whose watermark to look for.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON Lines.")] = False,
    column: Annotated[str, typer.Option(help="The column that holds the texts.")] = "text",
    detector: Annotated[str, typer.Option(help="exact, hoeffding or alignment.")] = "exact",
    file_format: Format = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    changes: Changes = None,
) -> None:
    """A p-value for each text in FILE."""
    from flows import inspection

    reading = {"format": file_format, "encoding": encoding, "delimiter": delimiter}
    _exit_by(
        lambda: inspection.detect(folder, arm, file, column, detector, as_json, changes or [], **reading)
    )


@app.command()
def init(file: Annotated[str, typer.Argument(metavar="FILE")] = "spec.yaml") -> None:
    """Write a commented spec to start from."""
    from flows import inspection

    _exit_by(lambda: inspection.init(file))


def _exit_by(command: Callable[[], bool]) -> None:
    """0: complete. 2: the user's input is wrong. 1: anything else."""
    from actors.hub_errors import hub_was_unavailable
    from flows.cluster.jobs import JobError
    from flows.storage import StorageError

    try:
        raise typer.Exit(0 if command() else 1)
    except (InputError, JobError, StorageError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(
            2 if isinstance(error, InputError) and not hub_was_unavailable(error) else 1
        ) from None
    except KeyboardInterrupt:
        print("Interrupted. What is finished is kept, and the same command resumes.", file=sys.stderr)
        raise typer.Exit(1) from None


def main() -> None:
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    # A terminal in a narrow encoding must not end a finished run over a Δ.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    # torch, transformers and MLflow make millions of lasting objects. Searching them for garbage costs
    # seconds while they are imported, and again at exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    app(prog_name="wmeval")
