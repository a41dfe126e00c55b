"""The command line. Exit status: 0 done; 1 ran without getting what was asked; 2 input refused."""

import gc
import io
import json
import os
import sys
import time
from argparse import Namespace
from collections.abc import Sequence

from sosctrl.cli.arguments import build_parser
from sosctrl.errors import SosctrlError
from sosctrl.failures import cause_of


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = build_parser().parse_args(words, Namespace(began=time.monotonic()))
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
        return _fail(words, cause_of(error).removeprefix("it "), 1)


def run() -> int:
    """As a process of its own. Nearly all of its objects live to the end, so looking for garbage is rarely worth it."""
    gc.set_threshold(700_000, 20, 50)
    status = main()
    gc.freeze()
    return status


def _fail(words: list[str], message: str, status: int) -> int:
    print(f"sosctrl: {message}", file=sys.stderr)
    if "--json" in words:
        print(json.dumps({"status": "refused" if status == 2 else "failed", "message": message}))
    return status
