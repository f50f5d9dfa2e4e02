//! Matches a call's argument types against the declaration.

use std::ops::Range;

use datafusion::arrow::datatypes::{DataType, FieldRef, Fields};

use super::convert;
use super::wrappers::{OPTIONS, WINDOW_KEYS, wrapped};
use crate::declare::{Function, Kind, Param};
use crate::fault::{Fault, Result};

/// Where a column comes from.
#[derive(Debug, Clone, Copy)]
pub enum Source {
    Argument(usize),
    /// A field of the options struct.
    Option(usize),
}

/// An argument or per-row option that the call has.
#[derive(Debug)]
pub struct Slot {
    pub param: &'static Param,
    pub source: Source,
    pub given: DataType,
    /// Its positions among the converted columns.
    pub columns: Range<usize>,
}

#[derive(Debug)]
pub struct Layout {
    pub function: &'static Function,
    pub slots: Vec<Slot>,
    /// The types of the converted columns. The last says which rows to skip.
    pub types: Vec<DataType>,
    /// Empty when the features are a list.
    pub feature_names: Vec<String>,
    pub options_at: Option<usize>,
    pub option_names: Vec<String>,
    pub keys_at: Option<usize>,
    pub returns: DataType,
}

impl Layout {
    pub fn of_fields(function: &'static Function, fields: &[FieldRef]) -> Result<Self> {
        Self::new(function, &fields.iter().map(|field| field.data_type().clone()).collect::<Vec<_>>())
    }

    pub fn new(function: &'static Function, mut args: &[DataType]) -> Result<Self> {
        let mut trailing = |name: &str| {
            let (last, rest) = args.split_last()?;
            let fields = wrapped(name, last)?.clone();
            args = rest;
            Some((rest.len(), fields))
        };
        let keys_at = trailing(WINDOW_KEYS).map(|(at, _)| at);
        let (options_at, options) = trailing(OPTIONS).unzip();
        let options = options.unwrap_or_default();
        let mut layout = Self {
            function,
            slots: Vec::new(),
            types: Vec::new(),
            feature_names: Vec::new(),
            options_at,
            option_names: options.iter().map(|field| field.name().clone()).collect(),
            keys_at,
            returns: DataType::Null,
        };
        let least = function.args.iter().filter(|arg| !arg.is_optional).count();
        if !(least..=function.args.len()).contains(&args.len()) {
            let has_options = !function.options.is_empty() || !function.per_row.is_empty();
            let hint =
                if has_options && args.len() > least { "; options are written name => value" } else { "" };
            return Err(Fault::input(format!(
                "call it as {}, not with {} arguments{hint}",
                function.usage(),
                args.len()
            )));
        }
        for (at, (param, given)) in function.args.iter().zip(args).enumerate() {
            layout.add(param, Source::Argument(at), given)?;
        }
        layout.add_options(&options)?;
        layout.types.extend(function.fold.iter().flat_map(|fold| fold.empty).map(|_| DataType::Float64));
        layout.types.push(DataType::Boolean);
        layout.returns = function.returns.data_type(&layout.feature_names, &layout.option_names);
        Ok(layout)
    }

    pub fn slot(&self, name: &str) -> Option<&Slot> {
        self.slots.iter().find(|slot| slot.param.name == name)
    }

    pub fn slot_of(&self, kind: Kind) -> Option<&Slot> {
        self.slots.iter().find(|slot| slot.param.kind == kind)
    }

    pub fn skip_column(&self) -> usize {
        self.types.len() - 1
    }

    /// The columns of a folded aggregate's summary, which [`Self::intake`] leaves out.
    pub fn summary_columns(&self) -> Option<Range<usize>> {
        self.function.fold.map(|fold| self.skip_column() - fold.empty.len()..self.skip_column())
    }

    fn add(&mut self, param: &'static Param, source: Source, given: &DataType) -> Result<()> {
        if !param.kind.accepts(given) {
            let hint = match param.kind {
                Kind::Age | Kind::Limit if Kind::Order.accepts(given) => {
                    "; turn dates into an age with days_between(start, end)"
                }
                _ => "",
            };
            return Err(Fault::input(format!(
                "{} must be {}, not {given}{hint}",
                param.name,
                param.kind.wanted()
            )));
        }
        let start = self.types.len();
        match (param.kind, given) {
            (Kind::Features, DataType::Struct(fields)) => self.add_features(fields)?,
            (Kind::Features, _) => self.types.push(convert::number_list_type()),
            (Kind::Forecast, _) => self.types.extend([const { DataType::Float64 }; 3]),
            (Kind::Model | Kind::Text, _) => self.types.push(DataType::Utf8View),
            (Kind::Id | Kind::Label, _) => self.types.push(convert::key_type(given)),
            (Kind::Flag, _) => self.types.push(DataType::Boolean),
            _ => self.types.push(DataType::Float64),
        }
        self.slots.push(Slot { param, source, given: given.clone(), columns: start..self.types.len() });
        Ok(())
    }

    fn add_features(&mut self, fields: &Fields) -> Result<()> {
        for field in fields {
            let (name, given) = (field.name(), field.data_type());
            if self.feature_names.contains(name) {
                return Err(Fault::input(format!("two features are named '{name}'")));
            }
            self.feature_names.push(name.clone());
            self.types.push(match given {
                _ if Kind::Number.accepts(given) => DataType::Float64,
                _ if Kind::Text.accepts(given) => DataType::Utf8View,
                _ => {
                    return Err(Fault::input(format!(
                        "feature '{name}' must be a number, a boolean or text, not {given}"
                    )));
                }
            });
        }
        Ok(())
    }

    fn add_options(&mut self, options: &Fields) -> Result<()> {
        let function = self.function;
        for (at, field) in options.iter().enumerate() {
            let name = field.name();
            if self.option_names[..at].contains(name) {
                return Err(Fault::input(format!("option {name} is given twice")));
            }
            if let Some(param) = function.per_row.iter().find(|param| param.name == name) {
                self.add(param, Source::Option(at), field.data_type())?;
            } else if let Some(option) = function.options.iter().find(|option| option.name == name) {
                if let Some(time) = option.span_of.and_then(|time| self.slot(time)) {
                    check_span(name, field.data_type(), time)?;
                }
            } else {
                return Err(Fault::input(format!("there is no option {name}; {}", valid_options(function))));
            }
        }
        let is_missing =
            |option: &&crate::declare::Opt| option.is_required && options.find(option.name).is_none();
        match function.options.iter().find(is_missing) {
            Some(option) => Err(Fault::input(format!(
                "option {0} is required: write {0} => {1}",
                option.name,
                match option.span_of.and_then(|time| self.slot(time)) {
                    Some(time) if convert::is_calendar(&time.given) => AN_INTERVAL.to_owned(),
                    _ => option.wanted(),
                }
            ))),
            None => Ok(()),
        }
    }
}

const AN_INTERVAL: &str = "an interval, such as INTERVAL '10 minutes'";

/// A bare number says nothing of its unit, so it goes only with another.
fn check_span(name: &str, given: &DataType, time: &Slot) -> Result<()> {
    let (given, argument) = (Kind::plain(given), time.param.name);
    let is_interval = matches!(given, DataType::Duration(_) | DataType::Interval(_));
    if convert::is_calendar(&time.given) && !is_interval {
        Err(Fault::input(format!(
            "{argument} is a date or timestamp, so option {name} must be {AN_INTERVAL}"
        )))
    } else if Kind::plain(&time.given).is_numeric() && is_interval {
        Err(Fault::input(format!(
            "{argument} is a number, so option {name} must be a number in the same unit, not an interval"
        )))
    } else {
        Ok(())
    }
}

pub fn valid_options(function: &Function) -> String {
    let names = function.options.iter().map(|option| option.name);
    let names: Vec<&str> = names.chain(function.per_row.iter().map(|param| param.name)).collect();
    if names.is_empty() {
        "it takes no options".to_owned()
    } else {
        format!("the options are {}", names.join(", "))
    }
}
