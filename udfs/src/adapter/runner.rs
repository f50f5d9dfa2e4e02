//! Runs a body on prepared rows, and turns its outcome into an array, a failed model or an error.

use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{Array, ArrayRef, StringViewArray, new_null_array};
use datafusion::arrow::datatypes::{Field, FieldRef};
use datafusion::logical_expr::{Signature, Volatility};
use fleetlife_models::data::Lives;
use fleetlife_models::job::Observer;
use fleetlife_models::{Error, Job};
use tokio::runtime::{Handle, RuntimeFlavor};

use super::call::{Call, Column};
use super::keys;
use super::layout::Layout;
use super::memory::{BYTES_PER_NUMBER, BYTES_PER_ROW, Claim};
use super::output::Output;
use crate::declare::{Class, Function, Kind, Settings, Type};
use crate::fault::{Fault, Result};
use crate::monitor::{Hosted, Monitor};
use crate::stored::{Cache, Counts, Stored};

/// A function as one query uses it.
#[derive(Debug, Clone)]
pub struct Runner {
    pub function: &'static Function,
    pub signature: Signature,
    pub monitor: Option<Monitor>,
    cache: Arc<Cache>,
}

// Two calls of one function with the same arguments are the same expression, whoever watches them.
impl PartialEq for Runner {
    fn eq(&self, other: &Self) -> bool {
        self.function.name == other.function.name
    }
}

impl Eq for Runner {}

impl Hash for Runner {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.function.name.hash(state);
    }
}

/// Converted rows, ready for a body.
pub struct Rows<'a> {
    pub columns: Vec<Column>,
    pub lives: Lives,
    pub skipped: usize,
    pub settings: &'a Settings,
    pub model: Option<Arc<Stored>>,
    /// Whether the body's own progress is worth showing.
    pub shows_progress: bool,
    /// Raised while the rows were prepared.
    pub warnings: Vec<String>,
}

struct Watch<'a> {
    runner: &'a Runner,
    shows_progress: bool,
    /// Only aggregates claim memory.
    claim: Option<Claim>,
}

impl Observer for Watch<'_> {
    fn is_cancelled(&self) -> bool {
        self.runner.monitor.as_ref().is_some_and(Monitor::is_cancelled)
    }

    fn progress(&self, share: f64) {
        if self.shows_progress {
            self.runner.progress(Some(share));
        }
    }

    fn grants(&self, bytes: usize) -> bool {
        self.claim.as_ref().is_none_or(|claim| claim.grow(bytes))
    }
}

impl Runner {
    pub fn new(function: &'static Function, monitor: Option<Monitor>) -> Self {
        // The declaration checks the arguments, with better messages than a signature can give.
        let signature = Signature::one_of(
            vec![
                datafusion::logical_expr::TypeSignature::VariadicAny,
                datafusion::logical_expr::TypeSignature::Nullary,
            ],
            Volatility::Immutable,
        );
        Self { function, signature, monitor, cache: Arc::default() }
    }

    pub fn layout(&self, args: &[FieldRef]) -> datafusion::error::Result<Layout> {
        Layout::of_fields(self.function, args).map_err(|fault| fault.while_planning(self.function.name))
    }

    pub fn return_field(&self, name: &str, args: &[FieldRef]) -> datafusion::error::Result<FieldRef> {
        Ok(Arc::new(Field::new(name, self.layout(args)?.returns, true)))
    }

    pub fn finish<T>(&self, result: Result<T>) -> datafusion::error::Result<T> {
        result.map_err(|fault| fault.while_running(self.function.name))
    }

    pub fn progress(&self, share: Option<f64>) {
        if let Some(monitor) = &self.monitor {
            monitor.set_progress(self.function.name, share);
        }
    }

    pub fn warn(&self, warning: &str) {
        let warning = format!("{}: {warning}", self.function.name);
        match &self.monitor {
            Some(monitor) => monitor.warn(warning),
            None => log::warn!("{warning}"),
        }
    }

    pub fn decode(&self, text: Option<&str>) -> Result<Option<Arc<Stored>>> {
        text.map(|text| self.cache.get(text)).transpose()
    }

    /// Runs work that may use rayon on the query's own threads, if it has any.
    pub fn on_pool<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match self.monitor.as_ref().and_then(Monitor::pool) {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }

    pub fn run(&self, layout: &Layout, rows: Rows) -> Result<ArrayRef> {
        if let Some(monitor) = &self.monitor {
            monitor
                .check_caps(rows.settings, |name| layout.option_names.iter().any(|given| given == name))?;
        }
        let claim = (self.function.class == Class::Aggregate).then(Claim::default);
        let watch = Watch { runner: self, shows_progress: rows.shows_progress, claim };
        let job = Job::new(&watch);
        job.check()?;
        job.claim(rows.lives.rows() * (BYTES_PER_ROW + BYTES_PER_NUMBER * rows.columns.len()))?;
        rows.warnings.into_iter().for_each(|warning| job.warn(warning));
        let call = Call {
            rows: rows.lives.rows(),
            lives: rows.lives,
            job: &job,
            layout,
            columns: rows.columns,
            settings: rows.settings,
            stored: rows.model,
            failed: OnceLock::new(),
            list_names: OnceLock::new(),
        };
        let outcome = match call.rows {
            0 => Err(Error::no_fit("every row has a missing value").into()),
            _ => guarded(|| (self.function.body)(&call)),
        };
        let outcome = outcome.map_err(|fault| match layout.slot_of(Kind::Id) {
            Some(slot) => {
                fault.named(|row| keys::owner(slot.param.name, call.array(slot.columns.start), row))
            }
            None => fault,
        });
        let warnings = job.warnings();
        warnings.iter().for_each(|warning| self.warn(warning));
        let length = if self.function.class == Class::Aggregate { 1 } else { call.rows };
        let (kind, fit) = match (outcome, &self.function.returns) {
            (Ok(Output::Fit(report, parameters)), Type::Model(kind)) => {
                (kind, Ok((report, parameters.map_err(Fault::internal)?)))
            }
            (Err(Fault::Model(Error::NoFit(reason))), Type::Model(kind)) => {
                self.warn(&format!("the fit failed: {reason}"));
                (kind, Err(reason))
            }
            (Err(Fault::Model(Error::NoFit(reason))), _) => {
                self.warn(&format!("the result is NULL: {reason}"));
                return Ok(new_null_array(&layout.returns, length));
            }
            (Err(Fault::Null), _) => return Ok(new_null_array(&layout.returns, length)),
            (outcome, _) => {
                let array = outcome?.build(&layout.returns)?;
                return if array.len() == length {
                    Ok(array)
                } else {
                    Err(Fault::internal("the result has the wrong length"))
                };
            }
        };
        let text = Stored::text(kind, fit, counts(&call, rows.skipped), warnings)?;
        Ok(Arc::new(StringViewArray::from_iter_values([text])))
    }
}

fn counts(call: &Call, skipped_rows: usize) -> Counts {
    if let Some(summaries) = call.summaries() {
        let [rows, failures] = [0, 1].map(|at| summaries[at].iter().sum::<f64>() as usize);
        return Counts { rows, skipped_rows, lives: call.lives.len(), failures: Some(failures) };
    }
    let has_lives = call.layout.slot_of(Kind::Id).is_some();
    let failures = match (call.layout.slot("failed"), call.layout.slot("outcome")) {
        (Some(_), _) => Some(call.failed().iter().filter(|&&failed| failed).count()),
        (None, Some(slot)) => Some(call.rows - call.array(slot.columns.start).null_count()),
        (None, None) => None,
    };
    Counts {
        rows: call.rows,
        skipped_rows,
        lives: if has_lives { call.lives.len() } else { call.rows },
        failures,
    }
}

/// A mistake in a model must end one query, not the process that serves others.
fn guarded<T>(body: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|panic| {
        let text = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or_else(|| panic.downcast_ref::<&str>().copied());
        Err(Fault::internal(text.unwrap_or("a panic")))
    })
}

/// Runs long work, while the runtime moves this worker's other tasks to another thread.
pub fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|handle| handle.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}
