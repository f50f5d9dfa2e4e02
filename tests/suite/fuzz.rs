//! Seeded fuzzing of the parsers that fleetlife has of its own. `CASES=5000` runs more of each.
//! Model JSON is fuzzed with the functions, in `udfs/src/properties`.

use datafusion::prelude::SessionContext;
use fleetlife_models::simulate::{Rng, rng};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::support::{Outcome, files, run};

fn seeds(usual: u64) -> impl Iterator<Item = (u64, Rng)> {
    (0..std::env::var("CASES").map_or(usual, |count| count.parse().unwrap())).map(|seed| (seed, rng(seed, 0)))
}

/// Cuts, repeats, replaces and inserts a few pieces.
fn mutated<T: Clone>(original: &[T], spare: &[&[T]], rng: &mut Rng) -> Vec<T> {
    let mut items = original.to_vec();
    for _ in 0..rng.random_range(1..4) {
        // Parsers decide most at the start.
        let reach = if rng.random() { items.len() } else { items.len().min(200) };
        let start = rng.random_range(0..=reach);
        let end = items.len().min(start + *[0, 1, 1, 2, 9].choose(rng).unwrap());
        match rng.random_range(0..12) {
            0 => items.truncate(start),
            1 | 2 => drop(items.drain(start..end)),
            3 | 4 => drop(items.splice(start..start, items[start..end].to_vec())),
            _ => drop(items.splice(start..end, spare.choose(rng).unwrap().to_vec())),
        }
    }
    items
}

#[track_caller]
fn assert_no_crash(outcome: &Outcome, input: impl std::fmt::Display) {
    let is_crash = |line: &&str| line.contains("panicked") || line.to_lowercase().contains("internal error");
    let crashes: Vec<&str> = outcome.stderr.lines().filter(is_crash).collect();
    assert!(
        matches!(outcome.status, Some(0 | 1 | 3)) && crashes.is_empty(),
        "{input}: {:?} {crashes:#?}",
        outcome.status
    );
}

/// Reads many damaged files in one process, and returns how many still gave rows.
fn read_all(files: impl Iterator<Item = (String, Vec<u8>)>) -> usize {
    let (folder, mut script) = (tempfile::tempdir().unwrap(), String::new());
    for (name, bytes) in files {
        let path = folder.path().join(name);
        std::fs::write(&path, bytes).unwrap();
        script += &format!(
            "CREATE OR REPLACE TABLE t AS FROM '{}'; SELECT count(*) FROM t; DROP TABLE t;\n",
            path.display()
        );
    }
    let path = folder.path().join("script.sql");
    std::fs::write(&path, script).unwrap();
    let outcome = run(&["--keep-going", "--format", "json", "-f", path.to_str().unwrap()]);
    assert_no_crash(&outcome, "the line of the script is the seed plus 1");
    outcome.stdout.lines().count()
}

#[test]
fn file_detection() {
    let mut samples: Vec<(&str, Vec<u8>)> = vec![
        (
            "csv",
            b"# Turbine: T1\n# Date and time,Power (kW)\n2020-01-01 00:00,5\n2020-01-01 00:10,N/A\n".into(),
        ),
        (
            "csv",
            "Zeit;Öl °C;kW\r\n;[°C];[kW]\r\n29.10.2023 02:50;61,5;1.200,5\r\n13.11.2023 03:00;-999;\"7\"\r\n"
                .into(),
        ),
        ("tsv", b"a\tb\tc\n1/2/2020 1:05 PM\t12%\ttrue\n13/2/2020 2:05 AM\t1e5\tfalse\nTotal\t3\n".into()),
        ("txt", b"unit  time   x\n1  2020-01-01T00:00:00+01:00  0.5\n2  2020-01-01T00:10:00Z  .5\n".into()),
        ("jsonl", b"{\"t\":\"2020-01-01\",\"x\":1}\n{\"t\":null,\"x\":2.5,\"y\":\"\\u00e9\"}\n".into()),
        ("json", b"[{\"a\":1,\"b\":{\"c\":[1,2]}},\n {\"a\":2}]".into()),
    ];
    for extension in ["csv", "xlsx"] {
        samples.extend(
            files("testdata/exports", extension).iter().map(|path| (extension, std::fs::read(path).unwrap())),
        );
    }
    let spare = [
        &b"\""[..],
        b",",
        b";",
        b"\t",
        b"\n",
        b"\r",
        b"\0",
        b"\xff\xfe",
        b"\xef\xbb\xbf",
        b"\xe9",
        b"#",
        b" ",
        b"-",
        b":",
        b".",
        b"/",
        b"0",
        b"99999999999999999999",
        b"1e999",
        b"{",
        b"]",
        b"sep=",
        b"+",
        "€".as_bytes(),
    ];
    let damaged = seeds(300).map(|(seed, mut rng)| {
        let (extension, bytes) = samples.choose(&mut rng).unwrap();
        (format!("{seed}.{extension}"), mutated(bytes, &spare, &mut rng))
    });
    assert!(read_all(damaged) > 0);
}

#[test]
fn corrupt_parquet() {
    let whole = std::fs::read(&files("testdata/fleet", "parquet")[0]).unwrap();
    let damaged = seeds(100).map(|(seed, mut rng)| {
        let mut bytes = whole.clone();
        // The footer and the first page's header say where everything is.
        let places = [0..60, bytes.len() - 1500..bytes.len(), 0..bytes.len()];
        let at = rng.random_range(places[seed as usize % 3].clone());
        bytes[at] = rng.random();
        (format!("{seed}.parquet"), bytes)
    });
    assert!(read_all(damaged) > 0);
}

#[tokio::test]
async fn the_sugar_pass_and_the_table_forms() {
    let context = SessionContext::new();
    fleetlife_udfs::register_all(&context).unwrap();
    let (state, words) = (context.state(), regex::Regex::new(r"'[^']*'|=>|[\w.]+|\S").unwrap());
    let examples = fleetlife_udfs::internal::help().into_iter().map(|help| help.example);
    let examples: Vec<Vec<&str>> =
        examples.map(|sql| words.find_iter(sql).map(|word| word.as_str()).collect()).collect();
    let spare = "features() | features(*) | features(a.b, a.b) | a => | => | options(1) | .x | ( | ) | , | NULL | [] | $1 | * \
                 | expand( | expand(t) | lives(a, b) | simulate() | (SELECT 1) | DISTINCT | OVER () | ORDER BY 1 | \"\" | , x => 1";
    let spare: Vec<[&str; 1]> = spare.split(" | ").map(|piece| [piece]).collect();
    let (spare, mut passed): (Vec<&[&str]>, _) = (spare.iter().map(|piece| &piece[..]).collect(), 0);
    for (_, mut rng) in seeds(3000) {
        let sql = mutated(examples.choose(&mut rng).unwrap(), &spare, &mut rng).join(" ");
        let Ok(mut statement) = state.sql_to_statement(&sql, &Default::default()) else { continue };
        // A panic shows what was printed last.
        println!("{sql}");
        if fleetlife_udfs::desugar(&mut statement).is_ok() {
            let once = statement.clone();
            fleetlife_udfs::desugar(&mut statement).unwrap();
            assert_eq!(statement, once, "a second pass changes it");
            passed += usize::from(state.statement_to_plan(statement).await.is_ok());
        }
    }
    assert!(passed > 0);
}

#[test]
fn job_comments() {
    let job = "-- @title A fleet\n-- @section Wear\n-- @text Some *text*.\n-- @check No rows\nSELECT 1 WHERE false;\n\
               -- @chart line x=a y=b\n-- @table t\nSELECT 1 AS a, 2.5 AS b;\n-- @alert Late\nSELECT 'x' AS c WHERE false;\n";
    let spare = "@ | -- @chart | -- @table ../x | -- @title | = | x= | , | \" | ' | \n | ; | /* | é | bar | y=c | series=a | \0";
    let spare: Vec<[&str; 1]> = spare.split(" | ").map(|piece| [piece]).collect();
    let spare: Vec<&[&str]> = spare.iter().map(|piece| &piece[..]).collect();
    let words: Vec<&str> = job.split_inclusive([' ', '\n', '=', '@']).collect();
    let folder = tempfile::tempdir().unwrap();
    let [path, out] = ["job.sql", "out"].map(|name| folder.path().join(name).to_str().unwrap().to_owned());
    let report = |job: &str| {
        std::fs::write(&path, job).unwrap();
        run(&["report", &path, "--out", &out])
    };
    assert_eq!(report(job).status, Some(0), "{}", report(job).stderr);
    for (_, mut rng) in seeds(40) {
        let job = mutated(&words, &spare, &mut rng).concat();
        assert_no_crash(&report(&job), job);
    }
}
