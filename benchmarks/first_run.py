"""The first run of the command, which compiles kernels, beside the second. Seconds by the clock.

The kernel cache is an empty temporary folder. Leave the machine's cores free.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from common import print_header, print_machine, print_row, timed

ADDER = Path(__file__).parent.parent / "examples" / "adder.qasm"
COMMAND = "import sys; from qiskit_epoc.cli import main; sys.exit(main())"
LATER_RUNS = 3


def seconds(arguments, cache):
    command = [sys.executable, "-c", COMMAND, "compile", *arguments, "--library", "none"]
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
    return timed(subprocess.run, command, env=environment, check=True, capture_output=True)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="for qiskit-epoc compile")
    arguments = parser.parse_args().arguments or [str(ADDER)]
    print_machine()
    with tempfile.TemporaryDirectory() as cache:
        first = seconds(arguments, cache)
        later = median(seconds(arguments, cache) for _ in range(LATER_RUNS))
    print_header("First run (s)", "Later runs (s)", "First / later")
    print_row(first, later, first / later)


if __name__ == "__main__":
    main()
