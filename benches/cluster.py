"""Daily features, a fit for each site and scoring over 50 million ten-minute rows: embedded, and on one
and two executors of one thread each. All run on this machine, on loopback, and must give the same answers.

Each job gets a fresh cluster, so that peak memory is its own. Give a number of turbines to change the size.
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from harness import binary, run

SITES, READINGS_A_DAY = 20, 144
# About 347,000 days.
LIVES = int(sys.argv[1]) if sys.argv[1:] else 10_000

DAILY = """SELECT site, life, day, bool_or(failed) AS failed, avg(oil_temp) AS oil_temp, max(wind) AS wind
           FROM readings GROUP BY site, life, day"""
FITS = f"SELECT site, lshm_fit(life, day, failed, features(oil_temp)) AS model FROM ({DAILY}) GROUP BY site"
JOBS = {
    "Daily features": f"SELECT avg(oil_temp * wind) AS answer FROM ({DAILY})",
    "A fit for each site": f"SELECT sum(model_info(model).log_likelihood) AS answer FROM ({FITS})",
    "Scoring every reading": """SELECT avg(hazard) AS answer FROM (
        SELECT lshm_hazard(model, features(oil_temp)) OVER (PARTITION BY life ORDER BY minute) AS hazard
        FROM readings JOIN models USING (site))""",
}


def simulate(folder: Path) -> int:
    readings = f"""SELECT life % {SITES} AS site, life, time AS day, time * 1440 + value * 10 AS minute,
            failed AND value = {READINGS_A_DAY - 1} AS failed,
            round(60 + 5 * x + 3 * sin(value + life), 1) AS oil_temp, round(8 + 4 * sin(value * time), 1) AS wind
        FROM simulate('lshm', lives => {LIVES}), range({READINGS_A_DAY})"""
    run(f"COPY ({readings}) TO '{folder}/readings/' STORED AS PARQUET PARTITIONED BY (site)")
    run(f"COPY ({FITS}) TO '{folder}/models.parquet'", "-d", str(folder))
    return int(run("SELECT count(*) AS n FROM readings", "-d", str(folder)).rows[0]["n"])


@contextmanager
def node(*args: str) -> Iterator[tuple[int, str]]:
    """Its process id, and the last word of the line that says it is ready."""
    with subprocess.Popen([binary(), "cluster", *args], stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr
            yield process.pid, next(line for line in process.stderr if line.startswith("The ")).split()[-1]
        finally:
            process.kill()


def peak_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def on_cluster(folder: Path, sql: str, executors: int) -> tuple[float, str]:
    """The answer, and the table's cells."""
    with ExitStack() as stack:
        work = stack.enter_context(tempfile.TemporaryDirectory())
        _, address = stack.enter_context(node("scheduler", "--port", "0"))
        executor = [
            "executor",
            "--scheduler",
            address,
            "--threads",
            "1",
            "--work-dir",
            work,
            "--memory-limit",
            "2G",
        ]
        pids = [stack.enter_context(node(*executor))[0] for _ in range(executors)]
        args = ["-d", str(folder), "--cluster", address, "--threads", "2"]
        done = run(sql, *args)
        peak = max(map(peak_mb, pids))
        found = re.search(
            r"shuffled_bytes=([\d.]+) ?([KMGB]?)", str(run(f"EXPLAIN ANALYZE {sql}", *args).rows)
        )
        assert found
        shuffled = float(found[1]) * {"": 1e-6, "K": 1e-3, "M": 1, "G": 1e3, "B": 1e3}[found[2]]
        return done.rows[0]["answer"], f"{done.seconds:.1f} s, {peak:,.0f} MB, shuffled {shuffled:,.1f} MB"


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = simulate(folder)
        megabytes = sum(path.stat().st_size for path in folder.rglob("*.parquet")) / 1e6
        print(f"{rows:,} rows, {megabytes:.0f} MB of Parquet", flush=True)
        for job, sql in JOBS.items():
            embedded = run(sql, "-d", name, "--threads", "2")
            print(
                f"{job}\n  embedded, 2 threads: {embedded.seconds:.1f} s, {embedded.peak_mb:,.0f} MB",
                flush=True,
            )
            for executors in (1, 2):
                answer, cells = on_cluster(folder, sql, executors)
                np.testing.assert_allclose(answer, embedded.rows[0]["answer"], rtol=1e-6)
                print(f"  executors {executors}: {cells}", flush=True)


if __name__ == "__main__":
    main()
