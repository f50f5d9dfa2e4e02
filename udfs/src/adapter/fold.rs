//! Folds an aggregate's rows into one summary for each id, so that its state does not grow with them.
//!
//! A row joins its id's latest summary if all but its `time` and `failed` are the same as there.
//! Otherwise it opens a new one. The opening rows, each with its summary beside it, are then buffered,
//! merged and sorted like any others. So a body may see several summaries of one id.

use std::sync::{Arc, Mutex};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Float64Array, UInt64Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;

use super::buffer::{Buffer, Members, bytes_of};
use super::convert::floats;
use super::layout::Layout;
use crate::declare::{Fold, Kind};
use crate::fault::{Fault, Result};
use crate::monitor::lock;

const NO_RECORD: usize = usize::MAX;
/// The records of this many rows fit in the fastest cache.
const BLOCK: usize = 128;

pub struct Folder {
    fold: Fold,
    /// False under a sliding frame, which must be able to drop any row.
    pub joins_rows: bool,
    state: State,
}

#[derive(Default)]
struct State {
    /// Numbers each distinct combination of group, id and other arguments that are not floats.
    /// The lock is there only because an accumulator must be `Sync`.
    keys: Option<Mutex<Box<dyn GroupValues>>>,
    /// For each key, where its latest record begins.
    latest: Vec<usize>,
    /// Each record is a summary, then 1 if its rows are skipped, then its float arguments.
    /// Together they are one visit to memory.
    records: Vec<f64>,
    stride: usize,
    openings: Vec<(Vec<ArrayRef>, Members)>,
    opening_bytes: usize,
}

impl std::fmt::Debug for Folder {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Folder").finish_non_exhaustive()
    }
}

impl Folder {
    pub fn new(fold: Fold) -> Self {
        Self { fold, joins_rows: true, state: State::default() }
    }

    /// Takes a batch as [`Layout::intake`] gives it.
    pub fn add(&mut self, layout: &Layout, batch: &[ArrayRef], members: Members) -> Result<()> {
        let column = |name: &str| match layout.slot(name) {
            Some(slot) => Ok(&batch[slot.columns.start]),
            None => Err(Fault::internal(format!("a fold needs the argument {name}"))),
        };
        let (mut keys, mut compared) = (Vec::new(), Vec::new());
        for slot in layout.slots.iter().filter(|slot| !["time", "failed"].contains(&slot.param.name)) {
            for array in &batch[slot.columns.clone()] {
                match (slot.param.kind, array.data_type()) {
                    (Kind::Id | Kind::Label, _) => keys.push(Arc::clone(array)),
                    (_, DataType::Float64) => compared.push(floats(array)),
                    _ => keys.push(Arc::clone(array)),
                }
            }
        }
        if let Members::Each(groups) = &members {
            keys.push(Arc::new(UInt64Array::from_iter_values(groups.iter().map(|&group| group as u64))));
        }
        let mut targets = self.state.number(&keys)?;

        let (empty, State { latest, records, stride, .. }) = (self.fold.empty, &mut self.state);
        *stride = empty.len() + 1 + compared.len();
        let (skip, time) = (batch[batch.len() - 1].as_boolean().values(), floats(column("time")?));
        let failed: Vec<bool> = column("failed")?.as_boolean().values().iter().collect();
        let mut opened = Vec::new();
        for (targets, first) in targets.chunks_mut(BLOCK).zip((0..).step_by(BLOCK)) {
            let rows = first..first + targets.len();
            fetch(targets, latest, records, *stride);
            for (row, target) in rows.clone().zip(targets.iter_mut()) {
                let (record, skip) = (&mut latest[*target], f64::from(skip.value(row)));
                let joins = *record != NO_RECORD && self.joins_rows && {
                    let known = &records[*record + empty.len()..*record + *stride];
                    let same = |(values, known): (&&[f64], &f64)| values[row].to_bits() == known.to_bits();
                    known[0] == skip && compared.iter().zip(&known[1..]).all(same)
                };
                if !joins {
                    *record = records.len();
                    records.extend_from_slice(empty);
                    records.push(skip);
                    records.extend(compared.iter().map(|values| values[row]));
                    opened.push(row as u64);
                }
                *target = *record;
            }
            (self.fold.add)(records, targets, &time[rows.clone()], &failed[rows]);
        }
        self.state.keep(batch, members, opened)
    }

    /// Moves the summaries to the buffer, and starts afresh.
    pub fn flush(&mut self, buffer: &mut Buffer) {
        let (state, width) = (std::mem::take(&mut self.state), self.fold.empty.len());
        let mut rest = &state.records[..];
        for (mut batch, members) in state.openings {
            let records;
            (records, rest) = rest.split_at(batch[0].len() * state.stride);
            let column = |at: usize| -> ArrayRef {
                Arc::new(Float64Array::from_iter_values(
                    records.chunks_exact(state.stride).map(|all| all[at]),
                ))
            };
            let skip = batch.len() - 1;
            batch.splice(skip..skip, (0..width).map(column));
            buffer.push(batch, members);
        }
    }

    /// With room for the copies that evaluation makes.
    pub fn bytes(&self) -> usize {
        let State { keys, latest, records, opening_bytes, .. } = &self.state;
        let words = latest.capacity() + records.capacity() + records.len();
        keys.as_ref().map_or(0, |keys| lock(keys).size()) + words * size_of::<u64>() + 2 * opening_bytes
    }
}

/// Brings the keys' records into the cache. In a log in order of time they lie far apart, and only
/// in a loop as short as this do the waits for memory overlap.
fn fetch(keys: &[usize], latest: &[usize], records: &[f64], stride: usize) {
    let bits = |at: usize| records.get(at).map_or(0, |value| value.to_bits());
    let ends = keys.iter().map(|&key| bits(latest[key]) ^ bits(latest[key].saturating_add(stride - 1)));
    std::hint::black_box(ends.fold(0, |all, each| all ^ each));
}

impl State {
    /// Each row's key.
    fn number(&mut self, columns: &[ArrayRef]) -> Result<Vec<usize>> {
        let keys = match &mut self.keys {
            Some(keys) => keys,
            None => {
                let fields = columns.iter().map(|column| Field::new("", column.data_type().clone(), true));
                let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
                self.keys.insert(Mutex::new(new_group_values(schema, &GroupOrdering::None)?))
            }
        };
        let mut keys = lock(keys);
        let mut numbers = Vec::with_capacity(columns[0].len());
        keys.intern(columns, &mut numbers)?;
        self.latest.resize(keys.len(), NO_RECORD);
        Ok(numbers)
    }

    fn keep(&mut self, batch: &[ArrayRef], members: Members, rows: Vec<u64>) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let members = match members {
            Members::Each(groups) => Members::Each(rows.iter().map(|&row| groups[row as usize]).collect()),
            all => all,
        };
        let rows = UInt64Array::from(rows);
        let copy = |column: &ArrayRef| -> Result<ArrayRef> {
            let taken = take(column, &rows, None)?;
            // Views would keep the text of the whole batch alive.
            Ok(taken.as_string_view_opt().map_or_else(|| Arc::clone(&taken), |texts| Arc::new(texts.gc())))
        };
        let batch = batch.iter().map(copy).collect::<Result<Vec<_>>>()?;
        self.opening_bytes += batch.iter().map(bytes_of).sum::<usize>() + rows.len() * 3 * size_of::<usize>();
        self.openings.push((batch, members));
        Ok(())
    }
}
