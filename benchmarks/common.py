"""What the benchmark scripts share."""

import os
import platform
import time
from pathlib import Path

import numpy as np


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def timed(function, *args, **kwargs):
    """Seconds taken, and the result."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def print_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((x.split(":")[1].strip() for x in lines if "model name" in x), platform.machine())
    print(f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}\n")


def print_row(*cells):
    """One row of a Markdown table."""
    text = [_format(cell) for cell in cells]
    print("| " + " | ".join(text) + " |", flush=True)


def print_header(*cells):
    print_row(*cells)
    print("|" + "---|" * len(cells))


def _format(cell):
    if isinstance(cell, float):
        return f"{cell:,.0f}" if abs(cell) >= 1000 else f"{cell:.4g}"
    return str(cell)
