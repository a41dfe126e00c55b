"""The command line. Exit status: 0 done; 1 ran without getting what was asked; 2 input refused."""

import io
import json
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

from sosctrl.cli.arguments import build_parser
from sosctrl.errors import SosctrlError, shorten


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = build_parser().parse_args(words)
        from sosctrl.cli import commands

        return getattr(commands, arguments.command)(arguments)
    except SosctrlError as error:
        return _fail(words, str(error), 2)
    except MemoryError:
        return _fail(words, "ran out of memory; try a lower degree, or the compact form", 1)
    except KeyboardInterrupt:
        return _fail(words, "interrupted", 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("SOSCTRL_TRACEBACK"):
            raise
        file = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        cause = f"{type(error).__name__} in {file.parent.name}/{file.name}: {shorten(error, 300)}"
        return _fail(words, f"failed with {cause} (SOSCTRL_TRACEBACK=1 shows more)", 1)


def _fail(words: list[str], message: str, status: int) -> int:
    print(f"sosctrl: {message}", file=sys.stderr)
    if "--json" in words:
        print(json.dumps({"status": "refused" if status == 2 else "failed", "message": message}))
    return status
