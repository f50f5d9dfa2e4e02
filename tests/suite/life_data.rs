//! Weibull fits and Kaplan-Meier curves against R survival; see `tests/reference/weibull.R`.

use super::support::Within::Relative;
use super::support::{assert_close, column, json_file, numbers, public_data, query};

fn textbook(name: &str) -> String {
    public_data(&format!("textbook/{name}.csv"))
}

#[test]
#[ignore = "needs public data"]
fn weibull_fits_match_r() {
    let reference = json_file("tests/reference/weibull.json");
    let intervals =
        "CASE event WHEN 'Left' THEN 0 ELSE lower END, event <> 'Right', features(plant), weight => count,
                     until => CASE WHEN event <> 'Right' THEN upper END";
    for (name, arguments) in [
        ("genfan", "hours, status"),
        ("bearingcage", "hours, event <> 'Censored', weight => count"),
        ("shockabsorber", "miles, event <> 'Censored'"),
        ("superalloy", "kilocycles, event <> 'Censored', features(lpstress, lpstress2)"),
        ("heatexchanger", intervals),
        ("power_transformer", "time, event, entry => entry"),
    ] {
        let fit = format!("SELECT weibull_fit({arguments}) AS m FROM '{}'", textbook(name));
        let found = query(&format!(
            "SELECT * FROM expand((SELECT model_summary(m), model_info(m).log_likelihood FROM ({fit})))"
        ));
        for (field, expected) in reference[name].as_object().unwrap() {
            let expected = numbers(expected);
            assert_close(&column(&found, field)[..expected.len()], &expected, Relative(1e-6));
        }
    }
}

#[test]
#[ignore = "needs public data"]
fn kaplan_meier_curves_match_r() {
    let reference = json_file("tests/reference/weibull.json");
    for (name, arguments) in [
        ("genfan", "hours, status"),
        ("bearingcage", "hours, event <> 'Censored', weight => count"),
        ("power_transformer", "time, event, entry => entry"),
    ] {
        let found = query(&format!(
            "SELECT * FROM expand((SELECT kaplan_meier({arguments}) FROM '{}')) WHERE failures > 0 ORDER BY time",
            textbook(name)
        ));
        let spread = [0.0, 0.25, 0.5, 0.75, 1.0].map(|share| {
            found[(1.0 + share * (found.len() - 1) as f64).round_ties_even() as usize - 1].clone()
        });
        for (field, expected) in reference[format!("{name}_curve")].as_object().unwrap() {
            assert_close(&column(&spread, field), &numbers(expected), Relative(1e-9));
        }
    }
}
