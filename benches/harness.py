"""What the benchmarks share: building the release binary, and timing it as a whole process."""

import json
import os
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).resolve().parent.parent
T = TypeVar("T")


@cache
def binary() -> str:
    """The binary that FLEETLIFE names, or else a fresh release build."""
    if "FLEETLIFE" in os.environ:
        return os.environ["FLEETLIFE"]
    subprocess.run(["cargo", "build", "--release"], cwd=ROOT, check=True)
    return str(ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release" / "fleetlife")


@dataclass
class Run:
    seconds: float
    peak_mb: float
    rows: list[dict[str, Any]]


def run(sql: str, *args: str) -> Run:
    """One whole process. GNU time reads its peak memory, since a direct child would inherit ours."""
    command = ["/usr/bin/time", "-f", "%M", binary(), *args, "--format", "json", "-c", sql]
    started = time.perf_counter()
    done = subprocess.run(command, check=False, capture_output=True, text=True)
    seconds = time.perf_counter() - started
    if done.returncode != 0:
        raise RuntimeError(done.stderr)
    peak_mb = int(done.stderr.splitlines()[-1]) * 1024 / 1e6
    return Run(seconds, peak_mb, [json.loads(line) for line in done.stdout.splitlines()])


def median_run(sql: str, *args: str, times: int = 5) -> Run:
    """The run of median time, with the highest peak memory of all."""
    runs = sorted((run(sql, *args) for _ in range(times)), key=lambda one: one.seconds)
    middle = runs[times // 2]
    return Run(middle.seconds, max(one.peak_mb for one in runs), middle.rows)


def timed(work: Callable[[], T]) -> tuple[float, T]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result
