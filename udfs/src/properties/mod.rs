//! Seeded property tests over every declared function. `CASES=500` runs more cases of each, and
//! `FUNCTION=name` chooses the functions with that in their name.

mod case;
mod damage;

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, take_record_batch};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::datasource::MemTable;
use datafusion::prelude::{SessionConfig, SessionContext};
use fleetlife_models::simulate::{Rng, rng};
use rand::seq::{IndexedRandom, SliceRandom};
use serde_json::Value;

use crate::declare::{Class, Function, Kind};
use case::{Case, Mood};

/// Far beyond what any case needs: only a hang reaches it.
const HANG: Duration = Duration::from_secs(120);

fn cases(usual: u64) -> u64 {
    std::env::var("CASES").map_or(usual, |count| count.parse().unwrap())
}

fn functions() -> impl Iterator<Item = &'static Function> {
    let chosen = std::env::var("FUNCTION").unwrap_or_default();
    crate::functions::all().filter(move |function| function.name.contains(&chosen))
}

fn takes_model(function: &Function) -> bool {
    function.args.iter().any(|arg| arg.kind == Kind::Model)
}

/// Runs cases on one partition, or shuffled over several in small batches.
struct Bench {
    runtime: Option<tokio::runtime::Runtime>,
    sessions: [SessionContext; 2],
    faults: Vec<String>,
}

impl Bench {
    fn new() -> Self {
        let session = |config: SessionConfig| {
            let context = SessionContext::new_with_config(config);
            crate::register_all(&context).map(|()| context).unwrap()
        };
        let plain = SessionConfig::new().with_target_partitions(1);
        let sessions = [session(plain.clone()), session(plain.with_target_partitions(3).with_batch_size(7))];
        Self { runtime: Some(tokio::runtime::Runtime::new().unwrap()), sessions, faults: Vec::new() }
    }

    /// The result's values, or the error. A panic, a hang and a NaN are noted as faults.
    fn run(&mut self, case: &Case, shuffle: Option<&mut Rng>) -> Result<Vec<Value>, String> {
        let context = self.sessions[usize::from(shuffle.is_some())].clone();
        let partitions =
            shuffle.map_or_else(|| vec![vec![case.rows.clone()]], |rng| scattered(&case.rows, rng));
        context.deregister_table("t").unwrap();
        context
            .register_table("t", Arc::new(MemTable::try_new(case.rows.schema(), partitions).unwrap()))
            .unwrap();
        let (sql, runtime) = (case.sql.clone(), self.runtime.as_ref().unwrap());
        let query = runtime.spawn(async move { crate::sql(&context, &sql).await?.collect().await });
        let outcome = match runtime.block_on(async { tokio::time::timeout(HANG, query).await }) {
            Err(_) => panic!("it hangs: {case}"),
            Ok(Err(panic)) => Err(format!("internal error: {panic}")),
            Ok(Ok(outcome)) => outcome.map_err(|error| error.to_string()),
        };
        let values = outcome.map(|batches| match &batches[..] {
            [] => Vec::new(),
            [first, ..] => values(concat_batches(first.schema_ref(), &batches).unwrap().column(0)),
        });
        match &values {
            Err(error) if error.to_lowercase().contains("internal error") => self.fault(error, case),
            Ok(values) if values.iter().any(|value| value == "NaN") => {
                self.fault("the result has a NaN", case)
            }
            _ => {}
        }
        values
    }

    fn fault(&mut self, what: &str, case: &Case) {
        self.faults.push(format!("{what:.400}\n  {case}"));
    }

    /// The models that a function does not refuse for their kind.
    fn models_for(&mut self, function: &'static Function, models: &[String]) -> Vec<String> {
        let mut refused = |model: &String| {
            let case = Case::new(function, Mood::Plain, Some(model), 0);
            self.run(&case, None).is_err_and(|error| error.contains("kind is"))
        };
        let mut kinds = std::collections::HashMap::new();
        let kind = |model: &str| model.split('"').nth(3).map(str::to_owned);
        models
            .iter()
            .filter(|model| !*kinds.entry(kind(model)).or_insert_with(|| refused(model)))
            .cloned()
            .collect()
    }
}

impl Drop for Bench {
    // A case that hangs must not keep the test from ending.
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(tokio::runtime::Runtime::shutdown_background);
    }
}

fn scattered(rows: &RecordBatch, rng: &mut Rng) -> Vec<Vec<RecordBatch>> {
    let mut order: Vec<u32> = (0..rows.num_rows() as u32).collect();
    order.shuffle(rng);
    let batch = |places: &[u32]| take_record_batch(rows, &UInt32Array::from(places.to_vec())).unwrap();
    let (first, second) = order.split_at(order.len() / 3);
    [first, &[], second].map(|part| part.chunks(11).map(batch).collect()).into()
}

/// Every leaf of a result. A model gives its status and its estimates.
fn values(column: &ArrayRef) -> Vec<Value> {
    let rows = (0..column.len()).filter(|&row| column.is_valid(row));
    let leaves = |row: usize| match column.data_type() {
        DataType::Struct(_) => {
            column.as_struct().columns().iter().flat_map(|part| values(&part.slice(row, 1))).collect()
        }
        DataType::List(_) => values(&column.as_list::<i32>().value(row)),
        DataType::Float64 => match column.as_primitive::<Float64Type>().value(row) {
            x if x.is_finite() => vec![x.into()],
            x => vec![x.to_string().into()],
        },
        _ => vec![array_value_to_string(column, row).unwrap().into()],
    };
    rows.flat_map(leaves).collect()
}

fn model_in(value: &Value) -> Option<Value> {
    serde_json::from_str(value.as_str().filter(|text| text.starts_with("{\"kind\""))?).ok()
}

fn agree(a: &Value, b: &Value) -> bool {
    match (a.as_f64().zip(b.as_f64()), model_in(a).zip(model_in(b))) {
        (Some((a, b)), _) => (a - b).abs() <= 1e-7 + 1e-4 * a.abs(),
        (_, Some((a, b))) => {
            let terms = |model: &Value| model["report"]["terms"].as_array().cloned().unwrap_or_default();
            let same = |(a, b): (Value, Value)| agree(&a["estimate"], &b["estimate"]);
            a["status"] == b["status"]
                && a["counts"] == b["counts"]
                && terms(&a).into_iter().zip(terms(&b)).all(same)
        }
        _ => a == b,
    }
}

fn stored_models() -> Vec<String> {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../testdata/models")).unwrap();
    let mut paths: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "json"));
    paths.sort();
    paths.iter().map(|path| std::fs::read_to_string(path).unwrap().trim().to_owned()).collect()
}

#[test]
fn no_input_breaks_a_function_and_row_order_changes_nothing() {
    let (mut bench, mut models) = (Bench::new(), stored_models());
    // Fits come first, so that the models of odd data are scored too.
    for function in functions().filter(|it| !takes_model(it)).chain(functions().filter(|it| takes_model(it)))
    {
        let own = if takes_model(function) { bench.models_for(function, &models) } else { Vec::new() };
        let mut answered = 0;
        for seed in 0..cases(15) {
            let (mood, mut rng) = (Mood::ALL[seed as usize % Mood::ALL.len()], rng(seed, 1));
            let model = if mood == Mood::Plain { own.first() } else { own.choose(&mut rng) };
            let case = Case::new(function, mood, model.map(String::as_str), seed);
            let outcome = bench.run(&case, None);
            answered += usize::from(outcome.as_ref().is_ok_and(|values| !values.is_empty()));
            let fitted = outcome.iter().flatten().filter(|value| model_in(value).is_some());
            models.extend(fitted.filter_map(Value::as_str).map(str::to_owned));
            if function.class == Class::Scalar || mood > Mood::Gaps {
                continue;
            }
            match (outcome, bench.run(&case, Some(&mut rng))) {
                (Ok(a), Ok(b)) if a.len() == b.len() && a.iter().zip(&b).all(|(a, b)| agree(a, b)) => {}
                (Err(_), Err(_)) => {}
                (a, b) => {
                    bench.fault(&format!("shuffling changed {:.180} to {b:?}", format!("{a:?}")), &case)
                }
            }
        }
        bench
            .faults
            .extend((answered == 0).then(|| format!("no case reaches the body of {}", function.name)));
    }
    assert!(bench.faults.is_empty(), "{}", bench.faults.join("\n"));
}

#[test]
fn no_damage_to_a_model_breaks_a_function() {
    let (mut bench, models) = (Bench::new(), stored_models());
    for function in functions().filter(|function| takes_model(function)) {
        let own = bench.models_for(function, &models);
        for seed in 0..cases(15) {
            let mut rng = rng(seed, 2);
            let model = own.choose(&mut rng).unwrap();
            let (damaged, how) = damage::damaged(model, &mut rng);
            let case = Case::new(function, Mood::Plain, Some(model), seed).with_model(&damaged, how);
            drop(bench.run(&case, None));
        }
    }
    assert!(bench.faults.is_empty(), "{}", bench.faults.join("\n"));
}
