//! Ids and labels of any type, as dense numbers.

use std::ops::Range;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringViewArray, UInt64Array};
use datafusion::arrow::compute::{partition, take};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::HashMap;

use crate::fault::{Fault, Result};

/// A column's distinct values in sort order, and each row's place among them.
#[derive(Debug)]
pub struct Labels {
    /// `None` for NULL.
    pub codes: Vec<Option<u32>>,
    pub values: ArrayRef,
}

impl Labels {
    pub fn new(column: &ArrayRef) -> Result<Self> {
        if u32::try_from(column.len()).is_err() {
            return Err(Fault::input(format!(
                "{} rows in one group are more than the limit of {}",
                column.len(),
                u32::MAX
            )));
        }
        // Rows of one life mostly come together, so only the first of each run is looked up.
        let mut runs = runs(std::slice::from_ref(column), column.len())?;
        runs.retain(|run| column.is_valid(run.start));
        let heads =
            take(column, &UInt64Array::from_iter_values(runs.iter().map(|run| run.start as u64)), None)?;
        let converter = RowConverter::new(vec![SortField::new(column.data_type().clone())])?;
        let encoded = converter.convert_columns(std::slice::from_ref(&heads))?;
        let mut seen = HashMap::new();
        let firsts: Vec<usize> =
            encoded.iter().enumerate().map(|(at, key)| *seen.entry(key).or_insert(at)).collect();
        let mut distinct: Vec<_> = seen.into_iter().collect();
        distinct.sort_unstable();
        let mut ranks = vec![0; runs.len()];
        for (rank, &(_, first)) in distinct.iter().enumerate() {
            ranks[first] = rank as u32;
        }
        let mut codes = vec![None; column.len()];
        for (run, first) in runs.into_iter().zip(firsts) {
            codes[run].fill(Some(ranks[first]));
        }
        let values =
            take(&heads, &UInt64Array::from_iter_values(distinct.iter().map(|&(_, at)| at as u64)), None)?;
        Ok(Self { codes, values })
    }

    /// The distinct values as text.
    pub fn names(&self) -> Result<Vec<String>> {
        (0..self.values.len()).map(|at| Ok(array_value_to_string(&self.values, at)?)).collect()
    }
}

/// The runs of rows over which all columns stay the same.
pub fn runs(columns: &[ArrayRef], rows: usize) -> Result<Vec<Range<usize>>> {
    Ok(match (columns, rows) {
        (_, 0) => Vec::new(),
        ([], _) => std::iter::once(0..rows).collect(),
        _ => partition(columns)?.ranges(),
    })
}

/// Such as `life 'T07'`.
pub fn owner(noun: &str, ids: &ArrayRef, row: usize) -> Option<String> {
    Some(format!("{noun} '{}'", array_value_to_string(ids, row).ok().filter(|_| ids.is_valid(row))?))
}

/// Where a row's text is stored. Rows with the same address have the same text, so a long model
/// is read once, not once for each row.
pub fn address(texts: &StringViewArray, row: usize) -> Option<u128> {
    texts.is_valid(row).then(|| texts.views()[row])
}

/// The text that every row has.
pub fn only_model<'a>(column: &'a ArrayRef, scope: &str) -> Result<Option<&'a str>> {
    let texts = column.as_string_view();
    let text = |row: usize| texts.is_valid(row).then(|| texts.value(row));
    // Equal texts mostly lie in the same memory, and each other copy is compared once.
    let mut compared = datafusion::common::HashSet::new();
    let mut is_new_copy = |row: usize| {
        let place = |row: usize| text(row).map(|text| (text.as_ptr(), text.len()));
        place(row) != place(0) && compared.insert(place(row))
    };
    for row in 1..texts.len() {
        if address(texts, row) != address(texts, row - 1) && is_new_copy(row) && text(row) != text(0) {
            return Err(Fault::input(format!(
                "the rows of one {scope} have different models; add what tells the models apart to it"
            )));
        }
    }
    Ok(texts.iter().next().flatten())
}
