//! Models outlive the process, and the version, that fitted them.

use super::support::{files, query, rows};

#[test]
fn a_model_scores_the_same_from_parquet_csv_and_json_in_a_new_process() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_str().unwrap();
    let history = "CREATE VIEW h AS SELECT *, features(x, kind => CASE WHEN life % 2 = 0 THEN 'a, \"b\"' ELSE 'é' END) AS f FROM simulate('lshm');";
    let score = |models: &str| {
        format!(
            "SELECT lshm_hazard(model, f) OVER (PARTITION BY life ORDER BY time) FROM h, {models} ORDER BY life, time"
        )
    };
    let endings = ["parquet", "csv", "json"];
    let copies = endings.map(|ending| format!("COPY m TO '{path}/m.{ending}';")).concat();
    let first = query(&format!(
        "{history} CREATE TABLE m AS SELECT lshm_fit(life, time, failed, f) AS model FROM h; {copies} {}",
        score("m")
    ));
    assert!(first.len() > 1000 && first[0]["lshm_hazard"].is_f64());
    for ending in endings {
        let table = format!("m={path}/m.{ending}");
        let again = rows(&[
            "-t",
            &table,
            "-c",
            history,
            "-c",
            &score("m"),
            "-c",
            "SELECT arrow_typeof(model) AS type FROM m",
        ]);
        assert!(again[..first.len()] == first[..], "{ending}");
        // Only a view is joined without a copy for each row.
        assert_eq!(again[first.len()]["type"], "Utf8View");
    }
}

#[test]
fn every_kind_has_a_stored_model_that_still_scores() {
    let stored = files("testdata/models", "json");
    for help in fleetlife_udfs::internal::help() {
        if let Some(kind) = help.name.strip_suffix("_fit") {
            assert!(
                stored.iter().any(|path| path.ends_with(format!("{kind}.1.json"))),
                "no stored {kind} model"
            );
        }
    }
    for path in stored {
        let model = format!("model={}", std::fs::read_to_string(&path).unwrap().trim());
        let found = rows(&["--param", &model, "-f", path.with_extension("sql").to_str().unwrap()]);
        assert!(found.len() == 1 && found[0]["ok"] == true, "{}: {found:?}", path.display());
    }
}

#[test]
fn a_join_with_models_of_unknown_number_runs_in_full_batches() {
    let folder = tempfile::tempdir().unwrap();
    let models = format!("'{}/models.csv'", folder.path().display());
    let plan = query(&format!(
        "COPY (SELECT weibull_fit(3, true, shape => 1) AS model) TO {models};
         EXPLAIN ANALYZE SELECT sum(rul_weibull(model, value).mean) FROM range(5000), {models}"
    ));
    let join = plan[0]["plan"].as_str().unwrap().lines().find(|line| line.contains("JoinExec")).unwrap();
    assert!(join.contains("output_batches=1,"), "{join}");
}
