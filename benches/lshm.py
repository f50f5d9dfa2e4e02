"""lshm_fit on a million rows of 20 features, against SciPy's L-BFGS.

Our time is the whole process, from Parquet. SciPy gets standardised features in memory and the
linear-time gradient, and runs once from one start. Both minimise the same objective.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from harness import median_run, ratio, timed
from numpy.typing import NDArray
from scipy.optimize import minimize

Floats = NDArray[np.float64]
LIVES, WIDTH, RIDGE = 6000, 20, 0.1
NAMES = [f"x{number}" for number in range(1, WIDTH + 1)]


@dataclass
class Fleet:
    x: Floats
    lengths: NDArray[np.int64]


def simulate() -> Fleet:
    """Lives that run to failure in about 170 steps; a few features drive wear, and a few stress."""
    rng = np.random.default_rng(0)
    beta, alpha = np.zeros(WIDTH), np.zeros(WIDTH)
    beta[:4], alpha[2:6] = [0.5, -0.4, 0.3, 0.2], [1.2, -0.9, 0.8, 0.6]
    lives = []
    for _ in range(LIVES):
        x = rng.standard_normal((900, WIDTH))
        hazard = np.cumsum(np.exp(-10.6 + x @ beta)) + np.exp(-8.0 + x @ alpha)
        lives.append(x[: np.searchsorted(np.cumsum(hazard), rng.exponential()) + 1].copy())
    return Fleet(np.concatenate(lives), np.array([len(life) for life in lives]))


def write(fleet: Fleet, path: Path) -> None:
    time = np.concatenate([np.arange(1, length + 1) for length in fleet.lengths])
    life = np.repeat(np.arange(LIVES), fleet.lengths)
    keys = {"life": life, "time": time, "failed": time == fleet.lengths[life]}
    pq.write_table(pa.table(keys | dict(zip(NAMES, fleet.x.T, strict=True))), path)


def scipy_fit(fleet: Fleet) -> tuple[float, float, int]:
    """The seconds, the objective and the number of passes."""
    deviation = fleet.x.std(axis=0)
    z = np.column_stack([np.ones(len(fleet.x)), (fleet.x - fleet.x.mean(axis=0)) / deviation])
    # The ridge is on slopes of features scaled to 0..1, as ours is.
    ridge = np.concatenate([[0.0], RIDGE * (np.ptp(fleet.x, axis=0) / deviation) ** 2])
    last = np.cumsum(fleet.lengths) - 1
    first = last - fleet.lengths + 1
    steps_left = (np.repeat(last, fleet.lengths) - np.arange(len(z))).astype(float)

    def objective(theta: Floats) -> tuple[float, Floats]:
        latent, transient = theta.reshape(2, -1)
        wear, stress = np.exp(z @ latent), np.exp(z @ transient)
        hazard = np.add.reduceat(wear, first) + stress[last]
        value = steps_left @ wear + stress.sum() - stress[last].sum() - np.log(-np.expm1(-hazard)).sum()
        weight = -1 / np.expm1(hazard)
        wear *= steps_left + np.repeat(weight, fleet.lengths)
        stress[last] *= weight
        gradient = np.concatenate([wear @ z + 2 * ridge * latent, stress @ z + 2 * ridge * transient])
        return value + ridge @ (latent**2 + transient**2), gradient

    start = np.zeros((2, WIDTH + 1))
    start[:, 0] = np.log(LIVES / 2 / np.array([(steps_left + 1).sum(), len(z)]))
    options = {"ftol": 1e-13, "gtol": 1e-6}
    seconds, found = timed(
        lambda: minimize(objective, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    )
    return seconds, found.fun, found.nfev


def main() -> None:
    fleet = simulate()
    features = f"features({', '.join(NAMES)})"
    with tempfile.TemporaryDirectory() as folder:
        write(fleet, Path(folder, "history.parquet"))
        fit = f"SELECT lshm_fit(life, time, failed, {features}) AS model FROM history"
        ours = median_run(f"SELECT model_param(model, 'objective') AS objective FROM ({fit})", "-d", folder)
        seconds, objective, passes = scipy_fit(fleet)
        print(f"{len(fleet.x):,} rows of {WIDTH} features")
        print(f"SciPy      {seconds:6.2f} s  objective {objective:.7f}  {passes} passes")
        print(f"fleetlife  {ours.seconds:6.2f} s  objective {ours.rows[0]['objective']:.7f}")
        print(f"peak memory {ours.peak_mb:.0f} MB; the limit is {2.5 * fleet.x.nbytes / 1e6 + 150:.0f} MB")
        assert ours.rows[0]["objective"] <= objective + 1e-7
        ratio("`lshm_fit`, 1M rows of 20 features", "SciPy L-BFGS", seconds / ours.seconds, least=10)


if __name__ == "__main__":
    main()
