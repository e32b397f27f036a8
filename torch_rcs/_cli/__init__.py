"""The command `torch-rcs`."""

import io
import json
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from torch_rcs._cli.arguments import build_parser
from torch_rcs._input.formats.registry import check_input
from torch_rcs._messages.words import AS_FLAGS, printable

__all__ = ["main"]

_EXPECTED = (ValueError, OSError, ImportError, MemoryError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return the exit status. A failure is one line on standard error."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name that the terminal cannot spell
            stream.reconfigure(errors="backslashreplace")
    options = build_parser().parse_args(arguments)
    # As an exception, a request to stop unwinds through the removal of half-written output.
    earlier_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    logger, spelling = logging.getLogger("torch_rcs"), AS_FLAGS.set(True)
    logger.addHandler(notices := logging.Handler())  # for the word on downloads and long waits
    notices.emit = lambda record: _complain("note", record.getMessage())  # type: ignore[method-assign]
    try:
        if "input" in options:  # before torch is loaded
            check_input(options.input)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            summary, lines = import_module(f"torch_rcs._cli.{options.command}").run(options)
        if lines:
            print(
                json.dumps(summary, indent=2) if options.json else "\n".join(map(printable, lines))
            )
        sys.stdout.flush()
        if summary.get("failed"):
            return 1
    except KeyboardInterrupt:
        _complain("error", "interrupted")
        return 130
    except BrokenPipeError:  # as in `| head`: the results are written, and nobody reads on
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if os.environ.get("TORCH_RCS_TRACEBACK"):
            raise
        _complain("error", _explained(error))
        return 1
    finally:
        logger.removeHandler(notices)
        AS_FLAGS.reset(spelling)
        signal.signal(signal.SIGTERM, earlier_handler)
    return 0


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, _EXPECTED) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error} (TORCH_RCS_TRACEBACK=1 shows where)"


def _complain(kind: str, message: object) -> None:
    start = "\r\x1b[K" if sys.stderr.isatty() else ""  # over any progress bar
    print(f"{start}torch-rcs: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)
