//! The hidden Markov model and the VAR against the reference case, which an independent implementation computed.

use serde_json::Value;

use super::support::Within::{Absolute, Relative};
use super::support::{assert_close, column, json_file, number, numbers, query};

fn case() -> Value {
    json_file("testdata/cases/hmm/expected.json")
}

/// Each term of a model, and the number that the reference has at a path.
fn compare(model: &str, reference: &Value, terms: &[(String, String)]) -> (Vec<f64>, Vec<f64>) {
    let calls: Vec<String> = terms.iter().map(|(term, _)| format!("model_param(model, '{term}')")).collect();
    let found = query(&format!("SELECT [{}] AS found FROM ({model})", calls.join(", ")));
    (
        numbers(&found[0]["found"]),
        terms.iter().map(|(_, path)| number(reference.pointer(path).unwrap())).collect(),
    )
}

fn pairs(pairs: &[(&str, &str)]) -> Vec<(String, String)> {
    pairs.iter().map(|&(term, path)| (term.to_owned(), path.to_owned())).collect()
}

fn chain_terms() -> Vec<(String, String)> {
    let mut terms = pairs(&[("onset_rate", "/rates/0"), ("failure_rate", "/rates/1")]);
    for (state, name) in ["healthy", "unhealthy"].iter().enumerate() {
        terms.extend([0, 1].map(|a| (format!("{name}.y{}", a + 1), format!("/means/{state}/{a}"))));
        let entry = |(a, b): (u8, u8)| {
            (format!("{name}_cov.y{}.y{}", a + 1, b + 1), format!("/covs/{state}/{a}/{b}"))
        };
        terms.extend([(0, 0), (0, 1), (1, 1)].map(entry));
    }
    terms
}

fn fit(name: &str, options: &str) -> String {
    format!(
        "SELECT hmm_fit(life, time, outcome, features(y1, y2){options}) AS model FROM 'testdata/cases/hmm/{name}.parquet'"
    )
}

#[test]
fn fits_match() {
    for name in ["equal", "unequal"] {
        let case = &case()[name];
        let (found, expected) = compare(&fit(name, ""), &case["fit"], &chain_terms());
        assert_close(&found, &expected, Absolute(1e-4));
        let exact = [
            ("sudden.shape", "/shape"),
            ("sudden.scale", "/scale"),
            ("chain_loglik", "/chain_loglik"),
            ("log_likelihood", "/loglik"),
        ];
        let (found, expected) = compare(&fit(name, ""), &case["fit"], &pairs(&exact));
        assert_close(&found, &expected, Absolute(1e-6));
        // So wide a tolerance stops after the first step.
        let (found, expected) =
            compare(&fit(name, ", tol_per_life => 1000"), &case["after_one_step"], &chain_terms());
        assert_close(&found, &expected, Relative(1e-9));
    }
}

#[test]
fn scores_match() {
    for name in ["equal", "unequal"] {
        let scores = case()[name]["scores"].as_array().unwrap().clone();
        let lives: Vec<String> = scores.iter().map(|score| score["life"].to_string()).collect();
        let rows = query(&format!(
            "SELECT * FROM expand((
               SELECT life, time, horizon, rul_hmm(model, time, features(y2, y1), horizon => horizon)
                        OVER (PARTITION BY life, horizon ORDER BY time)
               FROM 'testdata/cases/hmm/{name}.parquet', ({}), (VALUES (1), (5)) AS h(horizon)
               WHERE outcome IS NULL AND life IN ({})))
             ORDER BY time, horizon",
            fit(name, ", tol_per_life => 1e-15"),
            lives.join(", ")
        ));
        for expected in scores {
            let life: Vec<Value> =
                rows.iter().filter(|row| row["life"] == expected["life"]).cloned().collect();
            let survival: Vec<f64> = column(&life, "p_fail").iter().map(|p_fail| 1.0 - p_fail).collect();
            let reliability: Vec<f64> =
                expected["reliability"].as_array().unwrap().iter().flat_map(numbers).collect();
            assert_close(&survival, &reliability, Absolute(1e-6));
            let life: Vec<Value> = life.into_iter().step_by(2).collect();
            assert_close(&column(&life, "p_unhealthy"), &numbers(&expected["p_unhealthy"]), Absolute(1e-5));
            assert_close(&column(&life, "mean"), &numbers(&expected["mean_residual_life"]), Relative(1e-5));
        }
    }
}

#[test]
fn the_autoregression_matches() {
    let model = "SELECT var_fit(life, time, features(x1, x2)) FILTER (WHERE healthy) AS model FROM 'testdata/cases/hmm/var.parquet'";
    let mut terms = pairs(&[
        ("order", "/order"),
        ("cov.x1.x1", "/cov/0/0"),
        ("cov.x1.x2", "/cov/0/1"),
        ("cov.x2.x2", "/cov/1/1"),
    ]);
    terms.extend((0..=5).map(|order| (format!("bic.{order}"), format!("/bic/{order}"))));
    for (row, term) in ["intercept", "lag1.x1", "lag1.x2", "lag2.x1", "lag2.x2"].iter().enumerate() {
        terms.extend([0, 1].map(|to| (format!("x{}.{term}", to + 1), format!("/coef/{row}/{to}"))));
    }
    let (found, expected) = compare(model, &case()["var"]["fit"], &terms);
    assert_close(&found, &expected, Relative(1e-9));

    let rows = query(&format!(
        "SELECT * FROM expand((
           SELECT life, time, var_residuals(model, features(x2, x1)) OVER (PARTITION BY life ORDER BY time)
           FROM 'testdata/cases/hmm/var.parquet', ({model}))) AS ours
         JOIN 'testdata/cases/hmm/var_expected.parquet' USING (life, time)"
    ));
    assert_eq!(rows.len(), 720);
    assert_close(&column(&rows, "x1"), &column(&rows, "e1"), Absolute(1e-11));
    assert_close(&column(&rows, "x2"), &column(&rows, "e2"), Absolute(1e-11));
}
