"""Cox against R's coxph, frailty against a plain GROUP BY, and many Weibull fits against R's survreg.

Our time is the whole process, from Parquet. R's is the fit call alone, on data in memory.
It needs Rscript with the survival package. Name cox, frailty or weibull to run only those.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from harness import median_run, run
from numpy.typing import NDArray

Columns = dict[str, NDArray[Any]]
ROWS = 1_000_000
PLAIN = "count(*) FILTER (WHERE failed) AS n, max(time) AS t, max(x1) AS a, max(x2) AS b"


def write(folder: Path, name: str, columns: Columns) -> None:
    # Several row groups, as most writers make, let all cores read.
    pq.write_table(pa.table(columns), folder / f"{name}.parquet", row_group_size=2**17)


def r_fit(folder: Path, columns: Columns, prepare: str, call: str, result: str) -> tuple[float, list[float]]:
    """The seconds that `fit <- call` takes on the data frame `d`, and the numbers of `result`."""
    path, count = folder / "r.bin", len(columns)
    np.array(list(columns.values()), dtype=float).tofile(path)
    script = f"""library(survival)
        d <- as.data.frame(matrix(readBin('{path}', 'double', {path.stat().st_size // 8}), ncol = {count}))
        names(d) <- c({", ".join(map(repr, columns))})
        {prepare}
        seconds <- system.time(fit <- {call})[['elapsed']]
        cat(seconds, sprintf('%.12g', {result}))"""
    path.with_suffix(".R").write_text(script)
    printed = subprocess.check_output(["Rscript", path.with_suffix(".R")], text=True)
    seconds, *numbers = map(float, printed.split())
    return seconds, numbers


def cox(folder: Path) -> None:
    rng = np.random.default_rng(0)
    names = [f"x{number}" for number in range(1, 11)]
    x = rng.standard_normal((len(names), ROWS))
    life = 1000 * np.sqrt(rng.exponential(size=ROWS) / np.exp(np.linspace(-0.5, 0.5, len(names)) @ x))
    watched = rng.uniform(0, 3000, ROWS)
    columns: Columns = {"t": np.minimum(life, watched), "e": life <= watched}
    columns |= dict(zip(names, x, strict=True))
    write(folder, "lives", columns | {"farm": rng.integers(ROWS // 10, size=ROWS)})
    tenth = {name: values[::10] for name, values in columns.items()}
    write(folder, "tenth", tenth | {"farm": rng.integers(ROWS // 100, size=ROWS // 10)})

    def summary(table: str, options: str = "") -> str:
        fit = f"cox_fit(t, e, features({', '.join(names)}){options})"
        return f"SELECT * FROM expand((SELECT model_summary({fit}) FROM '{folder}/{table}.parquet'))"

    ours = median_run(summary("lives"))
    call = f"coxph(Surv(t, e) ~ {' + '.join(names)}, d)"
    seconds, expected = r_fit(folder, columns, "", call, "c(coef(fit), sqrt(diag(vcov(fit))))")
    found = [row[name] for name in ["estimate", "std_error"] for row in ours.rows]
    # R joins times that differ in the eighth digit, which moves its estimates a little.
    assert np.allclose(found, expected, rtol=1e-5, atol=0)
    print(f"Cox, {ROWS:,} rows of {len(names)} features")
    print(f"  R coxph {seconds:.2f} s, fleetlife {ours.seconds:.2f} s, ratio {seconds / ours.seconds:.1f}")
    print(f"  peak memory {ours.peak_mb:.0f} MB")
    small, large = (median_run(summary(t, ", cluster => farm"), times=3).seconds for t in ["tenth", "lives"])
    print(f"  clustered: a tenth of the rows {small:.3f} s, all {large:.3f} s, ratio {large / small:.1f}")


def frailty(folder: Path) -> None:
    for units in [10_000, 100_000]:
        log = f"simulate('frailty', lives => {units}, failures => {ROWS // units})"
        for order in ["unit, time", "time"]:
            path = f"'{folder}/log.parquet'"
            rows = f"SELECT unit, time, failed, x1, x2 FROM {log} ORDER BY {order}"
            run(f"COPY ({rows}) TO {path} OPTIONS (max_row_group_size {2**17})")
            each = f"SELECT {PLAIN} FROM {path} GROUP BY unit"
            plain = median_run(f"SELECT sum(n) AS n, sum(t), sum(a), sum(b) FROM ({each})", times=9)
            print(f"Frailty, {plain.rows[0]['n']:,} failures of {units:,} units, in order of {order}")
            print(f"  GROUP BY       {plain.seconds:.3f} s")
            for method in ["nonparametric", "gamma"]:
                fit = f"frailty_fit(unit, time, failed, features(x1, x2), method => '{method}')"
                ours = median_run(f"SELECT model_param({fit}, 'shape') AS shape FROM {path}", times=9)
                assert abs(ours.rows[0]["shape"] - 1.3) < 0.01
                print(f"  {method:14} {ours.seconds:.3f} s, ratio {ours.seconds / plain.seconds:.2f}")


def weibull(folder: Path) -> None:
    rng, groups = np.random.default_rng(0), 10_000
    group = np.arange(ROWS) % groups
    life = rng.uniform(500, 2000, groups)[group] * rng.weibull(rng.uniform(0.8, 4, groups)[group])
    watched = rng.uniform(0, 3000, ROWS)
    columns = {"g": group, "t": np.minimum(life, watched), "e": life <= watched}
    write(folder, "groups", columns)
    fits = f"SELECT weibull_fit(t, e) AS model FROM '{folder}/groups.parquet' GROUP BY g"
    sql = f"SELECT avg(model_param(model, 'shape')) AS shape FROM ({fits})"
    one, ours = median_run(sql, "--threads", "1"), median_run(sql)
    call = "lapply(parts, function(part) survreg(Surv(t, e) ~ 1, part)$scale)"
    seconds, shapes = r_fit(folder, columns, "parts <- split(d, d$g)", call, "mean(1 / unlist(fit))")
    assert np.isclose(ours.rows[0]["shape"], shapes[0], rtol=1e-6)
    print(f"Weibull, {groups:,} groups of {ROWS // groups} lives")
    print(f"  R survreg {seconds:.2f} s, fleetlife {ours.seconds:.2f} s, ratio {seconds / ours.seconds:.1f}")
    print(f"  on one thread {one.seconds:.2f} s, ratio {one.seconds / ours.seconds:.2f}")


def main() -> None:
    for benchmark in [cox, frailty, weibull]:
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as folder:
                benchmark(Path(folder))


if __name__ == "__main__":
    main()
