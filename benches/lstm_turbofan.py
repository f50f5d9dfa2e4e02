"""The time and the accuracy of queries/lstm_turbofan.sql. FLEETLIFE_DATA names the folder of public data."""

import os

from harness import ROOT, ratio, run

TARGETS = {"rmse": (0.0, 12.5), "coverage": (0.85, 0.95)}


def main() -> None:
    sql = (ROOT / "queries" / "lstm_turbofan.sql").read_text()
    done = run(f"\n{sql}", "-d", f"{os.environ['FLEETLIFE_DATA']}/cmapss")
    print(f"{len(done.rows)} ensembles in {done.seconds:.0f} s and {done.peak_mb:.0f} MB")
    for fleet in ("FD001", "FD002"):
        for name in ("rmse", "coverage", "phm08", "raw_rmse", "raw_phm08"):
            values = [row[name] for row in done.rows if row["fleet"] == fleet]
            mean, each = sum(values) / len(values), ", ".join(f"{value:.3f}" for value in values)
            print(f"{fleet} {name}: mean {mean:.3f} of {each}")
            if name in TARGETS:
                ratio(f"`lstm_fit`, {fleet}", name, mean, *TARGETS[name])


if __name__ == "__main__":
    main()
