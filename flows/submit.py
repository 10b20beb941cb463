"""Runs a wmeval command on a cluster's head: `ray submit cluster.yaml flows/submit.py -- run SPEC ...`

Ray copies this one file to the head, so it imports nothing of ours.
"""

import os
import shlex
import sys
from collections.abc import Sequence

_QUOTE_TWICE = "`ray submit` passes arguments through a second shell, so quote twice: --set \"'KEY=VALUE'\""


def rejoined(words: Sequence[str]) -> list[str]:
    """Ray joins arguments without quoting, so the head's shell has split `--set 'a=[b, c]'` at its spaces."""
    arguments: list[str] = []
    rest = iter(words)
    for word in rest:
        pieces = [word]
        # A word with a space in it was quoted for the head's shell, and is whole.
        if (arguments[-1:] in (["--set"], ["--watermark"]) or word.startswith("--set=")) and " " not in word:
            while _is_open(" ".join(pieces)):
                piece = next(rest, None)
                # A space inside a piece shows that the shell has taken quotes out of the value.
                if piece is None or piece.startswith("--") or " " in piece:
                    raise ValueError(f"{' '.join(pieces)!r} did not arrive whole. {_QUOTE_TWICE}")
                pieces.append(piece)
        arguments.append(" ".join(pieces))
    return arguments


def _is_open(value: str) -> bool:
    return sum(map(value.count, "[{")) > sum(map(value.count, "]}"))


def main() -> None:
    try:
        arguments = rejoined(sys.argv[1:])
        if any(argument.partition("=")[0] == "--address" for argument in arguments):
            raise ValueError("leave out --address: this launcher uses the cluster that it runs on")
    except ValueError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    # Without an address, wmeval would start a private Ray on the head.
    if os.environ.get("RAY_ADDRESS") in (None, "", "local"):
        os.environ["RAY_ADDRESS"] = "auto"
    print(f"On the head: wmeval {shlex.join(arguments)}", file=sys.stderr, flush=True)
    # -P keeps the current folder from shadowing what is installed.
    os.execv(sys.executable, [sys.executable, "-P", "-m", "wmeval", *arguments])


if __name__ == "__main__":
    main()
