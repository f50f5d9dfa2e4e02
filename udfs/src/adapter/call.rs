//! What a function's body sees: checked columns, settings, the model, and the job.

use std::borrow::Cow;
use std::sync::{Arc, Mutex, OnceLock};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, LargeListArray, StringViewArray};
use datafusion::arrow::datatypes::DataType;
use fleetlife_models::Job;
use fleetlife_models::data::{History, LifeData, Lives, ties};
use fleetlife_models::features::{Features, MAX_COLUMNS, Values};
use fleetlife_models::model::Model;

use super::convert::floats;
use super::keys::Labels;
use super::layout::{Layout, Slot};
use super::memory::BYTES_PER_NUMBER;
use super::output::Output;
use crate::declare::{FromSetting, Kind, Settings};
use crate::fault::{Fault, Result};
use crate::monitor::lock;
use crate::stored::Stored;

/// A converted column.
pub enum Column {
    Shared(ArrayRef),
    /// A feature that a fit may take over and scale in place.
    Owned(Mutex<Vec<f64>>),
}

/// The rows that one run of a body works on. Reading an argument by a name or as a kind that was
/// not declared panics, which the adapter reports as an internal error.
pub struct Call<'a> {
    pub rows: usize,
    /// Without an id argument, all rows are one life.
    pub lives: Lives,
    pub job: &'a Job<'a>,
    pub(super) layout: &'a Layout,
    pub(super) columns: Vec<Column>,
    pub(super) settings: &'a Settings,
    pub(super) stored: Option<Arc<Stored>>,
    pub(super) failed: OnceLock<Vec<bool>>,
    pub(super) list_names: OnceLock<Vec<String>>,
}

impl Call<'_> {
    /// An option's value, as an `Option` if it has no default.
    pub fn option<'a, T: FromSetting<'a>>(&'a self, name: &str) -> T {
        self.settings.get(name)
    }

    /// The model's parameters. With `?`, a NULL or failed model makes the result NULL.
    pub fn model<M: Model>(&self) -> Result<Arc<M>> {
        self.stored()?.model()
    }

    /// The model's envelope, whatever its kind and status.
    pub fn stored(&self) -> Result<&Stored> {
        self.stored.as_deref().ok_or(Fault::Null)
    }

    fn slot(&self, name: &str) -> &Slot {
        self.layout.slot(name).unwrap_or_else(|| panic!("argument {name} is not declared"))
    }

    pub(super) fn array(&self, column: usize) -> &ArrayRef {
        match &self.columns[column] {
            Column::Shared(array) => array,
            Column::Owned(_) => panic!("features are read with Call::features"),
        }
    }

    /// A numeric argument or per-row option, with NaN for NULL.
    pub fn numbers(&self, name: &str) -> &[f64] {
        floats(self.array(self.slot(name).columns.start))
    }

    pub fn optional_numbers(&self, name: &str) -> Option<&[f64]> {
        self.layout.slot(name).map(|_| self.numbers(name))
    }

    /// The mean, lower and upper end of a [`Kind::Forecast`].
    pub fn forecast(&self, name: &str) -> [&[f64]; 3] {
        [0, 1, 2].map(|part| floats(self.array(self.slot(name).columns.start + part)))
    }

    pub fn texts(&self, name: &str) -> &StringViewArray {
        self.array(self.slot(name).columns.start).as_string_view()
    }

    /// A [`Kind::Label`] or [`Kind::Id`] argument or per-row option.
    pub fn labels(&self, name: &str) -> Result<Labels> {
        Labels::new(self.array(self.slot(name).columns.start))
    }

    pub fn optional_labels(&self, name: &str) -> Result<Option<Labels>> {
        self.layout.slot(name).map(|_| self.labels(name)).transpose()
    }

    /// The columns of the summaries, if the function folds its rows. A row then stands for many, and
    /// `time` and `failed` mean nothing.
    pub fn summaries(&self) -> Option<Vec<&[f64]>> {
        Some(self.layout.summary_columns()?.map(|column| floats(self.array(column))).collect())
    }

    /// The argument `failed`.
    pub fn failed(&self) -> &[bool] {
        self.failed.get_or_init(|| {
            let flags = self.array(self.slot("failed").columns.start).as_boolean();
            flags.iter().map(|flag| flag == Some(true)).collect()
        })
    }

    /// The features, or none if they are optional and absent. A fit can take them only once.
    pub fn features(&self) -> Result<Features<'_>> {
        let Some(slot) = self.layout.slot_of(Kind::Features) else { return Ok(Features::none(self.rows)) };
        if !matches!(slot.given, DataType::Struct(_)) {
            return self.listed_features(self.array(slot.columns.start).as_list());
        }
        let values = |column: usize| match &self.columns[column] {
            Column::Owned(values) => match std::mem::take(&mut *lock(values)) {
                values if values.len() == self.rows => Ok(Values::Numbers(Cow::Owned(values))),
                _ => Err(Fault::internal("the features were taken twice")),
            },
            Column::Shared(array) if *array.data_type() == DataType::Float64 => {
                Ok(Values::Numbers(floats(array).into()))
            }
            Column::Shared(array) => {
                let labels = Labels::new(array)?;
                // More levels than a fit takes get that refusal, which says more.
                if labels.values.len() <= MAX_COLUMNS {
                    self.job.claim(self.rows * labels.values.len() * BYTES_PER_NUMBER)?;
                }
                Ok(Values::Text { levels: labels.names()?, codes: labels.codes })
            }
        };
        let named = self.layout.feature_names.iter().zip(slot.columns.clone());
        let columns =
            named.map(|(name, column)| Ok((name.as_str(), values(column)?))).collect::<Result<_>>()?;
        Ok(Features { rows: self.rows, columns })
    }

    fn listed_features(&self, lists: &LargeListArray) -> Result<Features<'_>> {
        let present = || (0..self.rows).filter(|&row| lists.is_valid(row));
        let width = lists.value_length(present().next().ok_or(Fault::Null)?) as usize;
        if let Some(row) = present().find(|&row| lists.value_length(row) as usize != width) {
            return Err(Fault::row(
                row,
                format!("has a list of {} features where other rows have {width}", lists.value_length(row)),
            ));
        }
        self.job.claim(self.rows * width * BYTES_PER_NUMBER)?;
        let (values, offsets) = (floats(lists.values()), lists.value_offsets());
        let column = |place: usize| {
            let value = |row: usize| {
                if lists.is_valid(row) { values[offsets[row] as usize + place] } else { f64::NAN }
            };
            Values::Numbers((0..self.rows).map(value).collect())
        };
        let names = self.list_names.get_or_init(|| (1..=width).map(|place| format!("x{place}")).collect());
        Ok(Features {
            rows: self.rows,
            columns: names.iter().map(String::as_str).zip((0..width).map(column)).collect(),
        })
    }

    /// A result of [`crate::declare::Type::Features`], from one column for each feature.
    pub fn like_features(&self, columns: Vec<Vec<f64>>) -> Output {
        if self.layout.feature_names.is_empty() {
            let items: Vec<f64> =
                (0..self.rows).flat_map(|row| columns.iter().map(move |x| x[row])).collect();
            return Output::Lists(vec![columns.len(); self.rows], Box::new(items.into()));
        }
        Output::Record(columns.into_iter().map(Output::from).collect())
    }

    /// A window's argument `time`, which must not fall from one row to the next.
    pub fn rising_times(&self) -> Result<&[f64]> {
        let time = self.numbers("time");
        match time.windows(2).position(|pair| pair[1] < pair[0]) {
            Some(row) => Err(Fault::row(
                row + 1,
                format!(
                    "has time {} after time {}; use OVER (PARTITION BY life ORDER BY time)",
                    time[row + 1],
                    time[row]
                ),
            )),
            None => Ok(time),
        }
    }

    /// Arguments `time` and `failed`, divided into lives.
    pub fn history(&self) -> History<'_> {
        History { lives: &self.lives, time: self.numbers("time"), failed: self.failed() }
    }

    /// Arguments `duration` and `failed`, with whichever of `entry`, `weight` and `until` are given.
    pub fn life_data(&self) -> Result<LifeData<'_>> {
        let data = LifeData {
            duration: self.numbers("duration"),
            failed: self.failed(),
            entry: self.optional_numbers("entry"),
            weight: self.optional_numbers("weight"),
            until: self.optional_numbers("until"),
        };
        let mut pairs = data.entry.unwrap_or_default().iter().zip(data.duration).enumerate();
        match pairs.find(|&(_, (&entry, &exit))| entry > exit && !ties(entry, exit)) {
            Some((row, (entry, exit))) => {
                Err(Fault::row(row, format!("has entry = {entry}, which is after its duration of {exit}")))
            }
            None => Ok(data),
        }
    }
}
