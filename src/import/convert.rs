//! Turns the cells of one column of one file into an Arrow array.

use std::collections::HashSet;
use std::sync::Arc;

use chrono::{LocalResult, TimeDelta, TimeZone};
use datafusion::arrow::array::{
    ArrayRef, BooleanBuilder, Date32Builder, Float64Builder, Int64Builder, StringViewBuilder,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::Date32Type;

use super::column::{Kind, Spelling};
use super::number::{self, Decimal, Nulls, Number};
use super::split::{Cell, Form, trim};
use super::stamp::{self, Stamp};
use super::{ReadOptions, assignment, quoted};
use crate::error::{Error, Result};

/// How to read one column from one file.
#[derive(Debug)]
pub struct Reader {
    /// Its place in the file's rows.
    pub at: usize,
    pub spelling: Spelling,
    pub nulls: Nulls,
    pub options: Arc<ReadOptions>,
    /// Whether the user gave the type, which admits more spellings.
    pub is_declared: bool,
    /// The lines whose time is the second of two that read the same.
    pub second_passes: HashSet<u64>,
}

pub enum Misfit {
    /// The value is not of the column's type.
    Type,
    /// The clocks skipped it.
    SkippedTime,
}

impl Reader {
    fn number(&self, text: &str) -> Option<Number> {
        match self.spelling.decimal {
            Some(decimal) => number::parse(text, decimal),
            None if text.contains(',') => None,
            None => number::parse(text, Decimal::Point),
        }
    }

    pub fn stamp(&self, text: &str) -> Option<Stamp> {
        let formatted = self.options.date_format.as_ref().and_then(|format| stamp::parse_as(text, format));
        formatted.or_else(|| stamp::parse(text, self.options.dates)?.under(self.spelling.order)).or_else(
            || {
                let number = self
                    .number(text)
                    .filter(|number| self.is_declared && !self.nulls.has_number(number.value()));
                stamp::from_number(number?.value())
            },
        )
    }

    fn ticks(&self, line: u64, stamp: Stamp, is_zoned: bool, has_nanos: bool) -> Result<i64, Misfit> {
        let utc = match (stamp.offset, &self.options.time_zone) {
            (Some(offset), _) if is_zoned || self.is_declared => {
                stamp.local - TimeDelta::seconds(offset.into())
            }
            (None, _) if !is_zoned => stamp.local,
            (None, Some(zone)) => match zone.rules.from_local_datetime(&stamp.local) {
                LocalResult::Ambiguous(_, second) if self.second_passes.contains(&line) => second.naive_utc(),
                LocalResult::Single(instant) | LocalResult::Ambiguous(instant, _) => instant.naive_utc(),
                LocalResult::None => return Err(Misfit::SkippedTime),
            },
            _ => return Err(Misfit::Type),
        }
        .and_utc();
        let micros = utc.timestamp_subsec_nanos().is_multiple_of(1000).then(|| utc.timestamp_micros());
        if has_nanos { utc.timestamp_nanos_opt() } else { micros }.ok_or(Misfit::Type)
    }

    pub fn explain(
        &self,
        misfit: Misfit,
        line: u64,
        name: &str,
        kind: &Kind,
        text: &str,
        is_sampled: bool,
    ) -> Error {
        let cell = format!("line {line}: column {name} holds {}", quoted(text));
        if let Misfit::SkippedTime = misfit {
            return Error::new(format!(
                "{cell}, a time that the clocks skipped; if the logger ignores daylight saving, give its offset, \
                 as in --time-zone +01:00"
            ));
        }
        let mut remedies = Vec::new();
        if is_sampled && !self.is_declared {
            remedies.push("--scan-all detects types from every row".to_owned());
        }
        let is_number = number::parse(text, Decimal::Point).or(number::parse(text, Decimal::Comma)).is_some();
        match kind {
            Kind::Whole | Kind::Real if is_number && self.number(text).is_none() => {
                remedies.push("--decimal sets the decimal mark".to_owned());
            }
            Kind::Whole if is_number => {
                remedies.push(format!("--type {} admits fractions", assignment(name, "number")))
            }
            Kind::Date | Kind::Stamp { .. } if self.stamp(text).is_none() => {
                remedies.push("--dates and --date-format set the spelling".to_owned());
            }
            Kind::Date => remedies.push(format!("--type {} admits times", assignment(name, "timestamp"))),
            Kind::Stamp { .. } => {
                remedies.push("--time-zone admits times with and without an offset".to_owned())
            }
            _ => {}
        }
        if text.len() <= 40 {
            remedies.push(format!("--null {} makes it NULL", assignment(name, text)));
        }
        let remedies = remedies.join(", ");
        Error::new(format!(
            "{cell}, which is no {kind}; {remedies}, and --type {} keeps it",
            assignment(name, "text")
        ))
    }
}

pub enum Builder {
    Text(StringViewBuilder),
    Flag(BooleanBuilder),
    Whole(Int64Builder),
    Real(Float64Builder),
    Date(Date32Builder),
    Stamp { ticks: Int64Builder, is_zoned: bool, has_nanos: bool },
}

impl Builder {
    pub fn new(kind: &Kind, rows: usize) -> Self {
        match kind {
            Kind::Text => Self::Text(StringViewBuilder::with_capacity(rows)),
            Kind::Flag => Self::Flag(BooleanBuilder::with_capacity(rows)),
            Kind::Whole => Self::Whole(Int64Builder::with_capacity(rows)),
            Kind::Real => Self::Real(Float64Builder::with_capacity(rows)),
            Kind::Date => Self::Date(Date32Builder::with_capacity(rows)),
            Kind::Stamp { zone, has_nanos } => Self::Stamp {
                ticks: Int64Builder::with_capacity(rows),
                is_zoned: zone.is_some(),
                has_nanos: *has_nanos,
            },
        }
    }

    pub fn push(&mut self, line: u64, cell: &Cell, reader: &Reader) -> Result<(), Misfit> {
        let (text, nulls) = (trim(&cell.text), &reader.nulls);
        // What does not parse must be a NULL.
        let is_null = || {
            nulls.among_values(text)
                || number::plain(text).is_some_and(|number| nulls.has_number(number.value()))
        };
        let check = |is_parsed: bool| {
            if is_parsed || nulls.is_declared(text) || is_null() { Ok(()) } else { Err(Misfit::Type) }
        };
        let present = Some(text).filter(|text| !nulls.is_declared(text));
        match self {
            Self::Text(builder) => {
                let is_null = match cell.form {
                    Form::String => !text.is_empty() && nulls.is_declared(text),
                    _ => nulls.among_text(text),
                };
                builder.append_option((!is_null).then_some(&cell.text));
            }
            Self::Flag(builder) => {
                let flag =
                    present.and_then(if reader.is_declared { number::loose_flag } else { number::flag });
                check(flag.is_some())?;
                builder.append_option(flag);
            }
            Self::Whole(builder) => {
                let number = present.and_then(|text| reader.number(text));
                check(number.is_some())?;
                builder.append_option(match number.filter(|number| !nulls.has_number(number.value())) {
                    None => None,
                    Some(Number::Whole(whole)) => Some(whole),
                    Some(Number::Code(_)) if reader.is_declared => {
                        Some(text.parse().map_err(|_| Misfit::Type)?)
                    }
                    Some(Number::Real(real))
                        if reader.is_declared && real.fract() == 0.0 && real.abs() < 9e15 =>
                    {
                        Some(real as i64)
                    }
                    Some(_) => return Err(Misfit::Type),
                });
            }
            Self::Real(builder) => {
                let number = present.and_then(|text| reader.number(text));
                check(number.is_some())?;
                let number = number.filter(|number| !nulls.has_number(number.value()));
                if !reader.is_declared
                    && number.is_some_and(|number| number.is_long() || matches!(number, Number::Code(_)))
                {
                    return Err(Misfit::Type);
                }
                builder.append_option(number.map(Number::value));
            }
            Self::Date(builder) => {
                let stamp = present
                    .and_then(|text| reader.stamp(text))
                    .filter(|stamp| !stamp.has_time || reader.is_declared);
                check(stamp.is_some())?;
                builder.append_option(stamp.map(|stamp| Date32Type::from_naive_date(stamp.local.date())));
            }
            Self::Stamp { ticks, is_zoned, has_nanos } => {
                let stamp = present.and_then(|text| reader.stamp(text));
                check(stamp.is_some())?;
                ticks.append_option(
                    stamp.map(|stamp| reader.ticks(line, stamp, *is_zoned, *has_nanos)).transpose()?,
                );
            }
        }
        Ok(())
    }

    pub fn finish(&mut self, kind: &Kind) -> Result<ArrayRef> {
        Ok(match self {
            Self::Text(builder) => Arc::new(builder.finish()),
            Self::Flag(builder) => Arc::new(builder.finish()),
            Self::Whole(builder) => Arc::new(builder.finish()),
            Self::Real(builder) => Arc::new(builder.finish()),
            Self::Date(builder) => Arc::new(builder.finish()),
            Self::Stamp { ticks, .. } => cast(&ticks.finish(), &kind.data_type())?,
        })
    }
}
