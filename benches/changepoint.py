"""changepoint on two million rows, against the same filter in NumPy.

Our time is the whole process, from Parquet. NumPy has its rows in memory and updates all runs of a
life at once; it gets the first lives only, on which both must give the same probabilities.
"""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from harness import median_run, ratio, run, timed
from numpy.typing import NDArray
from scipy.special import gammaln

Floats = NDArray[np.float64]
LIVES, ROWS, PEER_LIVES = 400, 5000, 4
ETA, OUTLIER, KEEP, WARMUP = 0.01, 0.01, 128, 10
SCORE = "changepoint(signal) OVER (PARTITION BY life ORDER BY time)"


def absorb(runs: Floats, x: float, weight: Floats | float) -> None:
    """Each column is a run: its log probability, mu, kappa, alpha and gamma."""
    _, mu, kappa, alpha, gamma = runs
    error = x - mu
    shift = weight * error / (kappa + weight)
    gamma += 0.5 * kappa * shift * error
    mu += shift
    kappa += weight
    alpha += 0.5 * weight


def numpy_filter(x: Floats) -> Floats:
    """The probability that a run starts at each row."""
    sums, squared_steps = np.cumsum(x), np.cumsum(np.diff(x, prepend=x[0]) ** 2)
    runs, count, found = np.zeros((5, KEEP + 1)), 1, np.zeros(len(x))
    for row in range(WARMUP, len(x)):
        prior = (sums[row - 1] / row, 0.01, 1.0, squared_steps[row] / (2 * row))
        if row == WARMUP:
            runs[1:, 0] = prior
            for earlier in x[:row]:
                absorb(runs[:, :1], earlier, 1.0)
        runs[:, count] = (np.log(ETA / (1 - ETA)), *prior)
        count += 1
        log_p, mu, kappa, alpha, gamma = runs[:, :count]
        v = 2 * gamma * (kappa + 1) / kappa
        tail = (alpha + 0.5) * np.log1p((x[row] - mu) ** 2 / v)
        student = gammaln(alpha + 0.5) - gammaln(alpha) - 0.5 * np.log(v) - tail
        own = student + np.log1p(-OUTLIER)
        mixed = np.logaddexp(own, student[-1] + np.log(OUTLIER))
        log_p += mixed
        absorb(runs[:, :count], x[row], np.exp(own - mixed))
        if count > KEEP:
            dropped = np.argmin(log_p[: count - KEEP // 4])
            runs[:, dropped:KEEP] = runs[:, dropped + 1 :]
            count = KEEP
        log_p = runs[0, :count]
        log_p -= log_p.max()
        log_p -= np.log(np.exp(log_p).sum())
        found[row] = np.exp(log_p[-1])
    return found


def main() -> None:
    rng = np.random.default_rng(0)
    moves = 3 * rng.standard_normal((LIVES, ROWS)) * (rng.random((LIVES, ROWS)) < 0.005)
    signals = np.cumsum(moves, axis=1) + rng.standard_normal((LIVES, ROWS))
    life, time = np.divmod(np.arange(LIVES * ROWS), ROWS)
    seconds, expected = timed(lambda: np.concatenate([numpy_filter(x) for x in signals[:PEER_LIVES]]))
    peer = PEER_LIVES * ROWS / seconds
    print(f"NumPy: {peer:,.0f} rows/s")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "signals.parquet"
        pq.write_table(pa.table({"life": life, "time": time, "signal": signals.ravel()}), path)
        first = (
            f"SELECT ({SCORE}).probability AS p FROM '{path}' WHERE life < {PEER_LIVES} ORDER BY life, time"
        )
        np.testing.assert_allclose([row["p"] for row in run(first).rows], expected, rtol=0, atol=1e-9)
        for name, args in [("one thread", ["--threads", "1"]), ("all threads", [])]:
            sql = f"SELECT sum(change.probability) FROM (SELECT {SCORE} AS change FROM '{path}')"
            rate = LIVES * ROWS / median_run(sql, *args, times=3).seconds
            print(f"fleetlife, {name}: {rate:,.0f} rows/s")
            ratio(f"`changepoint`, {name}", "NumPy", rate / peer)


if __name__ == "__main__":
    main()
