//! The worked queries of the joint and the hidden Markov model. The expected means and deviations are
//! an independent implementation's, from its own simulated fleets.

use serde_json::Value;

use super::support::Within::Absolute;
use super::support::{assert_close, column, number, public_data, rows};

/// The rows that have a column.
fn with(found: &[Value], name: &str) -> Vec<Value> {
    found.iter().filter(|row| row.get(name).is_some()).cloned().collect()
}

/// A mean over `fleets` is within four standard errors of the reference's mean over 100 or more.
#[track_caller]
fn assert_agrees(found: f64, (mean, sd): (f64, f64), fleets: f64) {
    assert_close(&[found], &[mean], Absolute(4.0 * sd * (1.0 / fleets + 0.01).sqrt()));
}

#[test]
#[ignore = "slow"]
fn the_joint_model_s_test_unit() {
    let found = rows(&["-f", "queries/joint_simulation.sql", "--param", "fleets=12"]);
    let truth = with(&found, "true_mean");
    assert_close(&column(&truth, "true_mean"), &[36.75345, 25.76459, 15.45317, 6.92852], Absolute(1e-5));
    // As the paper prints them.
    assert_close(&column(&truth, "ten_point_mean"), &[37.376, 26.274, 15.138, 6.837], Absolute(6e-4));
    assert_close(&column(&truth, "true_p12"), &[0.033, 0.083, 0.296, 0.877], Absolute(5e-4));
    assert_close(&column(&truth, "true_p24"), &[0.113, 0.354, 0.914, 1.0], Absolute(5e-4));
    assert_eq!(column(&with(&found, "fits"), "fits"), [12.0; 3]);
    let quadrature = [(41.99, 0.47), (28.02, 1.24), (15.31, 0.39), (6.70, 0.24)];
    let conservative = [(40.86, 0.45), (27.70, 1.19), (15.29, 0.39), (6.70, 0.24)];
    let means = column(&with(&found, "mean"), "mean");
    assert_eq!(means.len(), 16);
    for (found, expected) in means.into_iter().zip([quadrature, conservative].concat()) {
        assert_agrees(found, expected, 12.0);
    }
}

#[test]
#[ignore = "slow"]
fn the_joint_model_s_errors_and_coverage() {
    let found = rows(&["-f", "queries/joint_accuracy.sql", "--param", "units=1000"]);
    for (found, expected) in column(&found[..4], "mae").into_iter().zip([2.68, 2.38, 0.53, 0.19]) {
        assert_close(&[found], &[expected], Absolute(0.1 + 0.1 * expected));
    }
    assert_close(&column(&found[4..], "coverage"), &[0.9; 4], Absolute(0.04));
    assert_eq!(column(&found[4..], "violations"), [0.0; 4]);
}

#[test]
#[ignore = "slow"]
fn the_hidden_markov_example() {
    let found =
        rows(&["-f", "queries/hmm_simulation.sql", "--param", "fleets=40", "--param", "suspension=10"]);
    let natural = [
        (0.151, 0.023),
        (0.363, 0.085),
        (1.498, 0.090),
        (5.768, 0.313),
        (0.199, 0.06),
        (-0.099, 0.06),
        (0.818, 0.17),
        (0.621, 0.17),
    ];
    let quota = [(0.212, 0.022), (0.461, 0.068), (1.512, 0.108), (7.319, 0.357)];
    for (name, expected) in [("natural_mean", &natural[..]), ("quota_mean", &quota)] {
        found
            .iter()
            .zip(expected)
            .for_each(|(row, &expected)| assert_agrees(number(&row[name]), expected, 40.0));
    }
    assert_eq!(column(&with(&found, "fits"), "fits"), [80.0; 14]);
    assert_close(&column(&with(&found, "coverage"), "coverage"), &[0.9], Absolute(0.04));
    let means = column(&with(&found, "true_mean"), "true_mean");
    assert_close(&means, &[4.090366, 2.800558, 2.198469, 1.596380], Absolute(1e-6));
}

#[test]
#[ignore = "needs public data"]
fn cracks_forecast_better_than_age() {
    let found = rows(&[
        "-t",
        &format!("alloya={}", public_data("textbook/alloya.csv")),
        "-f",
        "queries/joint_alloy.sql",
    ]);
    assert_eq!(column(&found, "specimens"), [12.0; 4]);
    for row in &found {
        assert!(number(&row["joint_rmse"]) < 0.6 * number(&row["weibull_rmse"]), "{row}");
        assert!(number(&row["joint_coverage"]) > 0.8, "{row}");
    }
}

#[test]
#[ignore = "needs public data"]
fn every_turbofan_gets_a_forecast_and_the_joint_model_beats_age() {
    let found =
        with(&rows(&["-d", &public_data("cmapss"), "-f", "queries/degradation_turbofan.sql"]), "method");
    assert_eq!(column(&found, "n"), [100.0; 4]);
    let rmse = |method: &str| number(&found.iter().find(|row| row["method"] == method).unwrap()["rmse"]);
    assert!(rmse("joint") < rmse("weibull"));
}
