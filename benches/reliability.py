"""Life data against R's survival and lifelines, and frailty against a plain GROUP BY.

Our time is the whole process, from Parquet. A peer's is the fit call alone, on data in memory.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from harness import Columns, median_run, r_fit, ratio, run, run_parts, timed, write
from lifelines import KaplanMeierFitter, WeibullFitter

ROWS = 1_000_000
PLAIN = "count(*) FILTER (WHERE failed) AS n, max(time) AS t, max(x1) AS a, max(x2) AS b"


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
    print(f"cox_fit takes {ours.peak_mb:.0f} MB")
    against_the_faster("`cox_fit`, 1M rows of 10 features", ours.seconds, {"R `coxph`": seconds}, 10)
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
                print(f"  {method:14} {ours.seconds:.3f} s")
                work = f"`frailty_fit`, {method}, 1M events of {units:,} units by {order}"
                ratio(work, "its time over a GROUP BY's", ours.seconds / plain.seconds, most=2)


def grouped(folder: Path) -> None:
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
    against_the_faster("10,000 grouped `weibull_fit`s", ours.seconds, {"R `survreg`": seconds}, 0)
    print(f"  on one thread {one.seconds:.2f} s, ratio {one.seconds / ours.seconds:.2f}")


def lives(folder: Path) -> Columns:
    """Nearly all of their durations differ."""
    rng = np.random.default_rng(0)
    life, watched = 1000 * rng.weibull(2, ROWS), rng.uniform(0, 3000, ROWS)
    columns: Columns = {"t": np.minimum(life, watched), "e": life <= watched}
    write(folder, "lives", columns)
    return columns


def against_the_faster(work: str, ours: float, peers: dict[str, float], least: float) -> None:
    print(f"{work}: fleetlife {ours:.3f} s, " + ", ".join(f"{name} {s:.2f} s" for name, s in peers.items()))
    name = min(peers, key=peers.__getitem__)
    ratio(work, name, peers[name] / ours, least=least)


def weibull(folder: Path) -> None:
    columns = lives(folder)
    sql = "SELECT * FROM expand((SELECT model_summary(weibull_fit(t, e)) FROM lives))"
    ours = median_run(sql, "-d", str(folder), times=9)
    found = [row["estimate"] for row in ours.rows]
    call = "survreg(Surv(t, e) ~ 1, d, y = FALSE)"
    r_seconds, expected = r_fit(folder, columns, "", call, "c(1 / fit$scale, exp(coef(fit)))")
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    # Without a short timeline, lifelines also computes curves and bands at every duration.
    seconds, fit = timed(lambda: WeibullFitter().fit(columns["t"], columns["e"], timeline=[1000.0]))
    np.testing.assert_allclose(found, [fit.rho_, fit.lambda_], rtol=1e-4)
    peers = {"R `survreg`": r_seconds, "lifelines": seconds}
    against_the_faster("`weibull_fit`, 1M lives", ours.seconds, peers, 10)


def kaplan_meier(folder: Path) -> None:
    columns = lives(folder)
    curve = "expand((SELECT kaplan_meier(t, e) FROM lives))"
    sql = f"SELECT avg(survival) AS s, avg(lower) FILTER (WHERE time > 100 AND time < 2000) AS l FROM {curve}"
    ours = median_run(sql, "-d", str(folder), times=9)
    found = list(ours.rows[0].values())
    call = "survfit(Surv(t, e) ~ 1, d, conf.type = 'log-log', timefix = FALSE)"
    r_seconds, expected = r_fit(
        folder, columns, "", call, "c(mean(fit$surv), mean(fit$lower[fit$time > 100 & fit$time < 2000]))"
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    frame = pd.DataFrame(columns)
    seconds, fit = timed(lambda: KaplanMeierFitter().fit(frame.t, frame.e))
    np.testing.assert_allclose(found[0], fit.survival_function_.to_numpy()[1:].mean(), rtol=1e-6)
    peers = {"R `survfit`": r_seconds, "lifelines": seconds}
    against_the_faster("`kaplan_meier`, 1M lives", ours.seconds, peers, 3)


if __name__ == "__main__":
    run_parts(weibull, kaplan_meier, grouped, cox, frailty)
