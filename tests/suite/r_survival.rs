//! Agreement with R's survival package. `testdata/r/survival.R` wrote each query beside R's answer.

use super::support::{Within, assert_close, column, json_file, numbers, public_data, rows};

fn agrees_with_r(file: &str, tables: &[(&str, String)]) {
    let checks = json_file(&format!("testdata/r/{file}.json"));
    let checks = checks.as_array().unwrap();
    let mut args = Vec::new();
    args.extend(tables.iter().flat_map(|(name, path)| ["-t".to_owned(), format!("{name}={path}")]));
    args.extend(checks.iter().flat_map(|check| ["-c", check["sql"].as_str().unwrap()].map(str::to_owned)));
    let rows = rows(&args.iter().map(String::as_str).collect::<Vec<_>>());
    let mut rest = &rows[..];
    for check in checks {
        println!("{}", check["sql"]);
        let columns = check["expected"].as_object().unwrap();
        let own = rest.split_off(..numbers(columns.values().next().unwrap()).len()).unwrap();
        for (name, expected) in columns {
            assert_close(&column(own, name), &numbers(expected), Within::Relative(1e-6));
        }
    }
    assert!(rest.is_empty());
}

#[test]
fn with_ties_late_entry_strata_weights_and_clusters() {
    agrees_with_r("simulated", &["lives", "events"].map(|name| (name, format!("testdata/r/{name}.csv"))));
}

#[test]
#[ignore = "needs public data"]
fn on_the_textbook_data() {
    let names = [
        "genfan",
        "bearingcage",
        "shockabsorber",
        "superalloy",
        "heatexchanger",
        "power_transformer",
        "braking",
    ];
    let files = names.into_iter().map(|name| (name, name)).chain([("seats", "valveSeat")]);
    let tables: Vec<_> =
        files.map(|(name, file)| (name, public_data(&format!("textbook/{file}.csv")))).collect();
    agrees_with_r("textbook", &tables);
}
