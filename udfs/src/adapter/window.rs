//! The window adapter. The body sees one whole partition, in the window's order.

use std::sync::{Arc, Mutex};

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, StructArray, UInt64Array, new_null_array,
};
use datafusion::arrow::compute::not;
use datafusion::arrow::datatypes::FieldRef;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::error::Result as EngineResult;
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::{PartitionEvaluator, Signature, WindowUDF, WindowUDFImpl};
use fleetlife_models::data::Lives;

use super::call::Column;
use super::group::{check_steps, repeated_time};
use super::intake::mark_missing;
use super::layout::Layout;
use super::output::Output;
use super::runner::{Rows, Runner};
use super::{convert, keys};
use crate::declare::Kind;
use crate::fault::{Fault, Result};
use crate::monitor::lock;

/// The prefixes of the fields in which the binder passes PARTITION BY and ORDER BY.
pub const LIFE_KEY: &str = "life";
pub const TIME_KEY: &str = "time";

/// The layout of the latest call. DataFusion asks for a new evaluator for every partition.
type Remembered = Mutex<Option<(Vec<FieldRef>, Arc<Layout>)>>;

#[derive(Debug)]
pub struct Window(pub Runner, Remembered);

impl PartialEq for Window {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Window {}

impl std::hash::Hash for Window {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

pub fn udf(runner: Runner) -> Arc<WindowUDF> {
    Arc::new(Window(runner, Mutex::default()).into())
}

impl WindowUDFImpl for Window {
    fn name(&self) -> &str {
        self.0.function.name
    }

    fn signature(&self) -> &Signature {
        &self.0.signature
    }

    fn field(&self, args: WindowUDFFieldArgs) -> EngineResult<FieldRef> {
        self.0.return_field(args.name(), args.input_fields())
    }

    fn partition_evaluator(&self, args: PartitionEvaluatorArgs) -> EngineResult<Box<dyn PartitionEvaluator>> {
        let mut remembered = lock(&self.1);
        let layout = match &*remembered {
            Some((fields, layout)) if fields == args.input_fields() => Arc::clone(layout),
            _ => {
                let layout = Arc::new(self.0.layout(args.input_fields())?);
                *remembered = Some((args.input_fields().to_vec(), Arc::clone(&layout)));
                layout
            }
        };
        Ok(Box::new(Evaluator { runner: self.0.clone(), layout }))
    }
}

#[derive(Debug)]
struct Evaluator {
    runner: Runner,
    layout: Arc<Layout>,
}

impl PartitionEvaluator for Evaluator {
    fn evaluate_all(&mut self, args: &[ArrayRef], rows: usize) -> EngineResult<ArrayRef> {
        let keys = self.layout.keys_at.map(|at| args[at].as_struct().column(0).as_struct());
        let result = self.runner.on_pool(|| self.partition(args, keys, rows));
        self.runner.finish(result.map_err(|fault| fault.named(|_| life_name(keys?))))
    }
}

fn keys_named<'a>(keys: &'a StructArray, prefix: &'a str) -> impl Iterator<Item = &'a ArrayRef> {
    keys.fields()
        .iter()
        .zip(keys.columns())
        .filter(move |(field, _)| field.name().starts_with(prefix))
        .map(|(_, key)| key)
}

fn show(keys: impl Iterator<Item = impl AsRef<dyn Array>>, row: usize) -> String {
    keys.filter_map(|key| array_value_to_string(key.as_ref(), row).ok()).collect::<Vec<_>>().join(", ")
}

fn life_name(keys: &StructArray) -> Option<String> {
    Some(match keys_named(keys, LIFE_KEY).next() {
        Some(_) => format!("life '{}'", show(keys_named(keys, LIFE_KEY), 0)),
        None => "the window, which has no PARTITION BY,".to_owned(),
    })
}

impl Evaluator {
    fn partition(&self, args: &[ArrayRef], keys: Option<&StructArray>, rows: usize) -> Result<ArrayRef> {
        let layout = &*self.layout;
        if layout.setting_runs(args, rows)?.len() > 1 {
            return Err(Fault::input(
                "an option that is not per row must be a constant, or the same throughout a partition",
            ));
        }
        let mut columns = layout.intake(args, rows)?;
        let skip = columns.pop().ok_or_else(|| Fault::internal("no columns"))?;
        let mut skip =
            (skip.as_boolean().true_count() > 0).then(|| skip.as_boolean().values().iter().collect());
        keys.iter().flat_map(|keys| keys.columns()).for_each(|key| mark_missing(key, &mut skip));
        let mut order: Vec<ArrayRef> =
            keys.iter().flat_map(|keys| keys_named(keys, TIME_KEY)).cloned().collect();
        let usable = skip.map(|skip| not(&BooleanArray::from(skip))).transpose()?;
        if let Some(usable) = &usable {
            let kept = UInt64Array::from_iter_values(usable.values().set_indices().map(|row| row as u64));
            for column in columns.iter_mut().chain(&mut order) {
                *column = convert::pick(column, &kept)?;
            }
        }
        let lives = Lives::single(usable.as_ref().map_or(rows, BooleanArray::true_count));
        if lives.is_empty() {
            return Ok(new_null_array(&layout.returns, rows));
        }
        let model = layout
            .slot_of(Kind::Model)
            .map(|slot| keys::only_model(&columns[slot.columns.start], "PARTITION BY"));
        let model = self.runner.decode(model.transpose()?.flatten())?;
        let warnings = if layout.function.counts_steps { check_order(&lives, &order)? } else { None };
        let settings = layout.settings(args, 0)?;
        let result = self.runner.run(
            layout,
            Rows {
                columns: columns.into_iter().map(Column::Shared).collect(),
                lives,
                skipped: 0,
                settings: &settings,
                model,
                shows_progress: false,
                warnings: warnings.into_iter().collect(),
            },
        )?;
        match usable {
            Some(usable) => Output::spread(usable.values(), Output::Array(result)).build(&layout.returns),
            None => Ok(result),
        }
    }
}

fn check_order(lives: &Lives, order: &[ArrayRef]) -> Result<Option<String>> {
    match order {
        [] => Ok(None),
        [time] if Kind::Order.accepts(time.data_type()) => {
            check_steps(lives, convert::numbers(time)?.values(), time.data_type())
        }
        _ => match keys::runs(order, lives.rows())?.into_iter().find(|run| run.len() > 1) {
            Some(run) => Err(repeated_time(run.start, &show(order.iter(), run.start))),
            None => Ok(None),
        },
    }
}
