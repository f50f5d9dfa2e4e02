//! The worked queries on repairable systems and service life.

use serde_json::Value;

use super::support::Within::{Absolute, Relative};
use super::support::{assert_close, column, public_data, query, root, rows};

fn having(rows: &[Value], name: &str) -> Vec<Value> {
    rows.iter().filter(|row| row.get(name).is_some()).cloned().collect()
}

/// Against a separate implementation's 1,000 samples. A fifth of the query's samples keeps this quick,
/// and each tolerance is about three of their standard errors.
#[test]
fn the_simulation_table_shows_that_classical_intervals_cover_too_rarely() {
    let sql = std::fs::read_to_string(root().join("queries/frailty_simulation.sql")).unwrap();
    let rows = query(&format!("\n{}", sql.replace("lives => 300000", "lives => 60000")));
    let (table, variances) = rows.split_at(13);
    let means = [0.998, 1.3, 0.995, -0.995, 0.999, 1.3, 0.998, -0.996, 0.494, 1.006, 1.297, 0.987, -0.995];
    let deviations =
        [0.066, 0.025, 0.061, 0.114, 0.064, 0.024, 0.055, 0.108, 0.06, 0.102, 0.05, 0.095, 0.164];
    let errors = [0.063, 0.024, 0.059, 0.109, 0.061, 0.024, 0.055, 0.104, 0.06, 0.041, 0.021, 0.02, 0.038];
    for ((found, mean), deviation) in column(table, "mean").into_iter().zip(means).zip(deviations) {
        assert_close(&[found], &[mean], Absolute(0.25 * deviation));
    }
    assert_close(&column(table, "deviation"), &deviations, Relative(0.2));
    assert_close(&column(table, "mean_std_error"), &errors, Relative(0.05));
    let coverage = column(table, "coverage");
    assert_close(&coverage[..9], &[0.935; 9], Absolute(0.055));
    assert!(coverage[9..].iter().all(|share| (0.2..0.68).contains(share)), "{coverage:?}");
    let means = column(variances, "mean");
    assert_close(&[means[0], means[2]], &[0.47, 0.49], Absolute(0.04));
    assert_close(&column(variances, "negative")[1..2], &[0.25], Absolute(0.1));
}

/// Against R: the Laplace statistic by its formula, and a negative binomial likelihood under `optim`.
#[test]
#[ignore = "needs public data"]
fn valve_seats_wear_out_and_some_engines_are_lemons() {
    let [seats, braking] = ["valveSeat", "braking"].map(|name| public_data(&format!("textbook/{name}.csv")));
    let (seats, braking) = (format!("seats={seats}"), format!("braking={braking}"));
    let rows = rows(&["-t", &seats, "-t", &braking, "-f", "queries/repairs.sql"]);
    assert_close(&column(&rows[1..2], "statistic"), &[2.379], Absolute(5e-4));
    let mut terms = having(&rows, "term");
    terms.retain(|row| row["part"] == "valve seats" && row["term"] != "rate");
    assert_close(&column(&terms, "estimate"), &[0.435_506_2, 1.412_471_6], Relative(1e-5));
    let lemons = having(&rows, "frailty");
    assert_eq!(column(&lemons, "unit"), [409.0, 394.0, 392.0]);
    assert_close(&column(&lemons, "frailty"), &[1.820_312_6, 1.775_466_5, 1.767_252_9], Relative(1e-5));
    assert_close(&column(&rows[rows.len() - 1..], "next_year"), &[44.6436], Relative(1e-5));
}

/// Against R's `survfit`, `coxph` and `cox.zph` on the query's table `service`.
#[test]
#[ignore = "needs public data"]
fn danish_turbines_by_size_and_maker() {
    let rows = rows(&["-d", &public_data("danish-register"), "-f", "queries/turbine_service_life.sql"]);
    let check = |name: &str, expected: &[f64]| {
        assert_close(&column(&having(&rows, name), name), expected, Relative(1e-6))
    };
    check("reaches_20_years", &[0.573_333_39, 0.687_823_64, 0.246_023_90, 0.903_828_73]);
    check("hazard_ratio", &[1.017_853, 1.050_490_79, 1.060_909_8, 0.728_926_65]);
    assert_close(&column(&rows[rows.len() - 1..], "statistic"), &[64.783_929], Relative(1e-6));
}
