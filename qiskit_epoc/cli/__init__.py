"""The ``qiskit-epoc`` command."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from qiskit_epoc.cli.arguments import parser
from qiskit_epoc.support.errors import EpocError


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may be outside the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    usual = warnings.formatwarning  # It shows a line of our source, which is no help here.
    warnings.formatwarning = lambda message, *_, **__: f"qiskit-epoc: warning: {message}\n"
    try:
        # Imported late, so that --help is instant.
        from qiskit.exceptions import QiskitError

        try:
            import_module(f"qiskit_epoc.cli.{arguments.command}").execute(arguments)
            sys.stdout.flush()
        except (EpocError, QiskitError) as error:
            print(f"qiskit-epoc: {getattr(error, 'message', error)}", file=sys.stderr)
            return 1
    except KeyboardInterrupt:
        print("qiskit-epoc: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader, such as head, has left. Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        warnings.formatwarning = usual
    return 0
