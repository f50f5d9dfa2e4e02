//! The joint model against the reference case, which an independent implementation computed.

use serde_json::{Value, json};

use super::support::Within::{Absolute, Relative};
use super::support::{assert_close, column, json_file, number, numbers, query};

const TRAIN: &str = "'testdata/cases/joint/train.parquet'";
const HORIZONS: &str = "(VALUES (1), (6), (12), (24)) AS h(horizon)";

fn case() -> Value {
    json_file("testdata/cases/joint/expected.json")
}

fn fit(fit: &Value) -> String {
    let features = if fit["features"] == json!([]) { "" } else { ", features(w)" };
    let options: String = fit["options"]
        .as_object()
        .unwrap()
        .iter()
        .map(|(name, value)| format!(", {name} => {value}"))
        .collect();
    format!("SELECT joint_fit(life, time, failed, signal{features}{options}) AS model FROM {TRAIN}")
}

/// The reference's parameters as a model.
fn stored(model: &Value) -> String {
    let shape = number(&model["alpha"]);
    let parameters = json!({
        "powers": model["powers"], "max_time": 1, "signal_offset": 0, "signal_scale": 1,
        "path": model["mu"], "path_cov": model["cov"], "noise_variance": model["sigma2"],
        "features": [{"name": "w"}], "effects": model["gamma"], "initial": model["beta0"], "increase": model["beta1"],
        "log_levels": numbers(&model["log_rates"]).iter().map(|rate| rate + shape.ln()).collect::<Vec<_>>(),
        "shape": shape, "knots": model["knots"].as_array().cloned().unwrap_or_default(),
    });
    let envelope =
        r#""kind":"joint","format":1,"status":"ok","counts":{"rows":0,"skipped_rows":0,"lives":0}"#;
    format!(
        r#"SELECT '{{{envelope},"warnings":[],"report":{{"terms":[]}},"parameters":{parameters}}}' AS model"#
    )
}

#[test]
fn fits_match() {
    for (name, case) in case()["fits"].as_object().unwrap() {
        let model = &case["model"];
        let mut expected = vec![
            ("loglik_signal".to_owned(), number(&model["loglik_signal"])),
            ("loglik_hazard".to_owned(), number(&model["loglik_hazard"])),
        ];
        let scalars = [
            ("noise_variance", "sigma2"),
            ("initial", "beta0"),
            ("increase", "beta1"),
            ("max_time", "max_time"),
        ];
        expected.extend(scalars.map(|(term, key)| (term.to_owned(), number(&model[key]))));
        expected.extend(numbers(&model["gamma"]).into_iter().map(|effect| ("w".to_owned(), effect)));
        for (row, mean) in numbers(&model["mu"]).into_iter().enumerate() {
            expected.push((format!("path.{row}"), mean));
            let covariances = numbers(&model["cov"][row]).into_iter().enumerate().skip(row);
            expected.extend(covariances.map(|(column, value)| (format!("path_cov.{row}.{column}"), value)));
        }
        let rates = numbers(&model["log_rates"]).into_iter().map(f64::exp);
        if model["knots"].is_null() {
            expected.extend(rates.map(|rate| ("baseline.rate".to_owned(), rate)));
            expected.push(("baseline.shape".to_owned(), number(&model["alpha"])));
        } else {
            expected.extend(rates.enumerate().map(|(piece, rate)| (format!("baseline.rate.{piece}"), rate)));
        }
        let (terms, expected): (Vec<_>, Vec<_>) = expected
            .into_iter()
            .map(|(term, value)| (format!("model_param(model, '{term}')"), value))
            .unzip();
        let found = numbers(
            &query(&format!("SELECT [{}] AS found FROM ({})", terms.join(", "), fit(case)))[0]["found"],
        );
        println!("{name}");
        assert_close(&found[..2], &expected[..2], Absolute(1e-6));
        assert_close(&found[2..], &expected[2..], Relative(1e-5));
    }
}

/// Compares the rows of one forecast, at the four horizons, with the reference.
#[track_caller]
fn check(found: &[Value], expected: &Value, tolerance: f64) {
    let first = |name: &str| number(&found[0][name]);
    assert_close(&[first("mean")], &[number(&expected["mean_residual_life"])], Relative(tolerance));
    assert_close(
        &["lower", "median", "upper"].map(first),
        &numbers(&expected["quantiles"]),
        Relative(tolerance),
    );
    assert_close(&column(found, "p_fail"), &numbers(&expected["failure_probability"]), Relative(tolerance));
    let tail = number(&expected["tail"]);
    assert_close(&[first("tail")], &[tail], Absolute(1e-12 + tolerance * tail));
}

/// Forecasts for each live unit at each age, in the reference's order, with a row for each horizon.
fn forecasts(model: &str, options: &str) -> Vec<Value> {
    query(&format!(
        "WITH live AS (SELECT * FROM 'testdata/cases/joint/live.parquet' UNION ALL VALUES (0, 0, NULL, 1), (1, 0, NULL, 0))
         SELECT * FROM expand((
           SELECT life, time, horizon, rul_joint(model, time, signal, features(w), horizon => horizon{options})
                    OVER (PARTITION BY life, horizon ORDER BY time)
           FROM live, ({model}), {HORIZONS}))
         WHERE time % 12 = 0 ORDER BY life, time, horizon"
    ))
}

#[test]
fn forecasts_match_from_the_reference_s_parameters_and_from_our_own() {
    let case = case();
    for (name, expected) in
        ["default", "piecewise"].iter().zip(case["forecasts"].as_array().unwrap().chunks(8))
    {
        let (fitted, limit) = (&case["fits"][name], &expected[0]["quadrature"]["limit"]);
        for (method, options) in [
            ("quadrature", ""),
            ("conservative", ", method => 'conservative'"),
            ("reweighted", ", reweight => true"),
        ] {
            let given = forecasts(&stored(&fitted["model"]), &format!("{options}, limit => {limit}"));
            let own = forecasts(&fit(fitted), options);
            assert_eq!([given.len(), own.len()], [32, 32]);
            for ((given, own), expected) in given.chunks(4).zip(own.chunks(4)).zip(expected) {
                println!("{name}, {method}, life {}, age {}", expected["life"], expected["now"]);
                check(given, &expected[method], 1e-7);
                check(own, &expected[method], 1e-4);
            }
        }
    }
}

#[test]
fn curves_have_the_reference_s_density_and_band() {
    let case = case();
    // No unit at these ages is sure to fail within the limit, so its curve has a point at each month.
    for expected in case["forecasts"].as_array().unwrap().iter().filter(|x| number(&x["now"]) <= 12.0) {
        let (life, now) = (&expected["life"], &expected["now"]);
        let model = stored(&case["fits"][expected["fit"].as_str().unwrap()]["model"]);
        let rows = query(&format!(
            "SELECT rul_joint(model, time, signal, features(w), curve => 25, limit => 24, level => 0.95, only_last => true)
                      OVER (ORDER BY time).curve AS curve
             FROM (SELECT time, signal, w FROM 'testdata/cases/joint/live.parquet' WHERE life = {life} AND time <= {now}
                   UNION ALL VALUES (0, NULL, 1 - {life})), ({model}) ORDER BY time"
        ));
        let points = [1, 6, 12, 24].map(|month| rows[rows.len() - 1]["curve"][month].clone());
        let expected = &expected["quadrature"];
        assert_close(&column(&points, "density"), &numbers(&expected["density"]), Relative(1e-7));
        for (point, band) in points.iter().zip(expected["band"].as_array().unwrap()) {
            assert_close(&[number(&point["lower"]), number(&point["upper"])], &numbers(band), Relative(1e-7));
        }
    }
}

fn unread(model: &Value, expected: &Value, age: &Value, method: &str) {
    let found = query(&format!(
        "SELECT * FROM expand((
           SELECT horizon, rul_joint(model, age, NULL, features(w), horizon => horizon, method => '{method}', limit => {})
                    OVER (PARTITION BY horizon ORDER BY age)
           FROM (SELECT {age} AS age, 1 AS w, horizon FROM {HORIZONS}), ({})))
         ORDER BY horizon",
        expected["limit"],
        stored(model)
    ));
    check(&found, expected, 1e-7);
}

#[test]
fn paths_that_may_fall_leave_a_tail() {
    let case = &case()["decreasing_path"];
    for method in ["quadrature", "conservative"] {
        unread(&case["model"], &case[method], &case["now"], method);
    }
}

#[test]
fn the_paper_s_unit_has_the_accurate_means() {
    let case = &case()["paper_unit"];
    let mut model = case["model"].clone();
    (model["mu"], model["cov"]) = (case["b"].clone(), json!([[0, 0, 0], [0, 0, 0], [0, 0, 0]]));
    for row in case["rows"].as_array().unwrap() {
        unread(&model, row, &row["now"], "quadrature");
    }
}
