//! Options that take one value, and their checked values.

use std::ops::{Bound, RangeBounds, RangeInclusive};

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::arrow::util::display::array_value_to_string;
use serde::{Deserialize, Serialize};

use super::Kind;
use crate::adapter::convert;
use crate::fault::{Fault, Result};

#[derive(Debug, Clone)]
enum Values {
    /// Finite. A duration or an interval counts in days.
    Number(Bound<f64>, Bound<f64>),
    Integer(RangeInclusive<i64>),
    Flag,
    Choice(&'static [&'static str]),
    /// A list of up to this many finite numbers, with a further rule in words and as a test.
    Numbers(usize, &'static str, fn(&[f64]) -> bool),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Setting {
    Number(f64),
    Integer(i64),
    Flag(bool),
    Choice(String),
    Numbers(Vec<f64>),
}

#[derive(Debug, Clone)]
pub struct Opt {
    pub name: &'static str,
    pub about: &'static str,
    pub is_required: bool,
    /// The time argument whose unit this option shares.
    pub span_of: Option<&'static str>,
    values: Values,
    default: Option<Setting>,
}

impl Opt {
    fn new(name: &'static str, values: Values, about: &'static str) -> Self {
        Self { name, about, is_required: false, span_of: None, values, default: None }
    }

    pub fn number(name: &'static str, range: impl RangeBounds<f64>, about: &'static str) -> Self {
        Self::new(name, Values::Number(range.start_bound().cloned(), range.end_bound().cloned()), about)
    }

    pub fn positive(name: &'static str, about: &'static str) -> Self {
        Self::number(name, (Bound::Excluded(0.0), Bound::Unbounded), about)
    }

    /// Strictly between 0 and 1.
    pub fn share(name: &'static str, about: &'static str) -> Self {
        Self::number(name, (Bound::Excluded(0.0), Bound::Excluded(1.0)), about)
    }

    pub fn integer(name: &'static str, range: RangeInclusive<i64>, about: &'static str) -> Self {
        Self::new(name, Values::Integer(range), about)
    }

    pub fn flag(name: &'static str, default: bool, about: &'static str) -> Self {
        Self { default: Some(Setting::Flag(default)), ..Self::new(name, Values::Flag, about) }
    }

    /// The first choice is the default.
    pub fn choice(name: &'static str, choices: &'static [&'static str], about: &'static str) -> Self {
        Self {
            default: Some(Setting::Choice(choices[0].to_owned())),
            ..Self::new(name, Values::Choice(choices), about)
        }
    }

    pub fn numbers(name: &'static str, most: usize, default: &[f64], about: &'static str) -> Self {
        let default = (!default.is_empty()).then(|| Setting::Numbers(default.to_vec()));
        Self { default, ..Self::new(name, Values::Numbers(most, "", |_| true), about) }
    }

    /// Narrows a list of numbers. `rule` continues "a list of 1 to 4 numbers".
    pub fn such_that(self, rule: &'static str, holds: fn(&[f64]) -> bool) -> Self {
        match self.values {
            Values::Numbers(most, ..) => Self { values: Values::Numbers(most, rule, holds), ..self },
            _ => panic!("option {} is not a list", self.name),
        }
    }

    /// For a choice whose default depends on other options.
    pub fn without_default(self) -> Self {
        Self { default: None, ..self }
    }

    pub fn level(default: f64) -> Self {
        Self::share("level", "The coverage of the central interval.").default(default)
    }

    pub fn seed() -> Self {
        Self::integer("seed", 0..=i64::MAX, "Fixes the random draws.").default(0)
    }

    /// The default of a number or an integer.
    pub fn default(self, value: impl Into<f64>) -> Self {
        let default = match self.values {
            Values::Integer(_) => Setting::Integer(value.into() as i64),
            _ => Setting::Number(value.into()),
        };
        Self { default: Some(default), ..self }
    }

    /// Values at and past the ends of its range, in SQL. None asks for long work.
    #[cfg(test)]
    pub fn samples(&self) -> Vec<String> {
        let texts = |texts: &[&str]| texts.iter().map(|&text| text.to_owned()).collect();
        match &self.values {
            Values::Number(..) => {
                texts(&["0", "1e-300", "1e-9", "0.5", "0.9999999999999999", "3", "1e300", "NULL"])
            }
            Values::Integer(range) => [-1, 0, 0, 1, 3].map(|more| (range.start() + more).to_string()).into(),
            Values::Flag => texts(&["true", "false"]),
            Values::Choice(choices) => choices.iter().map(|choice| format!("'{choice}'")).collect(),
            Values::Numbers(..) => texts(&["[1]", "[0.5, 2]", "[1e-300]", "[1, 1]", "[3, 1e300]", "[]"]),
        }
    }

    pub fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    /// A length of the time in this argument: an interval if that is on the calendar, and a number
    /// if that is a number.
    pub fn span_of(self, time: &'static str) -> Self {
        Self { span_of: Some(time), ..self }
    }

    /// The valid values, in words.
    pub fn wanted(&self) -> String {
        match &self.values {
            Values::Number(low, high) => {
                let limit = |bound: &Bound<f64>, closed: &str, open: &str| match bound {
                    Bound::Included(limit) => Some(format!("{closed} {limit}")),
                    Bound::Excluded(limit) => Some(format!("{open} {limit}")),
                    Bound::Unbounded => None,
                };
                let limits = [limit(low, "of at least", "above"), limit(high, "at most", "below")];
                format!("a number {}", limits.into_iter().flatten().collect::<Vec<_>>().join(" and "))
                    .trim_end()
                    .to_owned()
            }
            Values::Integer(range) if *range.end() == i64::MAX => {
                format!("a whole number of at least {}", range.start())
            }
            Values::Integer(range) => format!("a whole number from {} to {}", range.start(), range.end()),
            Values::Flag => "true or false".to_owned(),
            Values::Choice(choices) => format!("one of '{}'", choices.join("', '")),
            Values::Numbers(most, rule, _) => {
                format!("a list of 1 to {most} numbers {rule}").trim_end().to_owned()
            }
        }
    }

    /// The plainest type that holds its values.
    pub fn data_type(&self) -> DataType {
        match self.values {
            Values::Number(..) => DataType::Float64,
            Values::Integer(_) => DataType::Int64,
            Values::Flag => DataType::Boolean,
            Values::Choice(_) => DataType::Utf8,
            Values::Numbers(..) => DataType::new_list(DataType::Float64, true),
        }
    }

    /// The default as SQL would spell it.
    pub fn default_text(&self) -> Option<String> {
        self.default.as_ref().map(|default| match default {
            Setting::Number(value) => value.to_string(),
            Setting::Integer(value) => value.to_string(),
            Setting::Flag(value) => value.to_string(),
            Setting::Choice(value) => format!("'{value}'"),
            Setting::Numbers(values) => format!("{values:?}").replace(".0,", ",").replace(".0]", "]"),
        })
    }

    /// Checks the first value of `given`. NULL leaves an option without a default unset.
    pub fn read(&self, given: &ArrayRef) -> Result<Option<Setting>> {
        let given = cast(&given.slice(0, 1), Kind::plain(given.data_type()))?;
        let is_null = given.logical_null_count() > 0;
        if is_null && self.default.is_none() && !self.is_required {
            return Ok(None);
        }
        if let Some(setting) = (!is_null).then(|| self.parse(&given)).transpose()?.flatten() {
            return Ok(Some(setting));
        }
        let shown = match array_value_to_string(&given, 0)? {
            _ if is_null => "NULL".to_owned(),
            shown if given.data_type().is_string() => format!("'{shown}'"),
            shown => shown,
        };
        Err(Fault::input(format!("option {} must be {}, not {shown}", self.name, self.wanted())))
    }

    fn parse(&self, given: &ArrayRef) -> Result<Option<Setting>> {
        let found = given.data_type();
        Ok(match &self.values {
            Values::Number(low, high) if Kind::Age.accepts(found) => {
                let value = convert::numbers(given)?.value(0);
                (value.is_finite() && (*low, *high).contains(&value)).then_some(Setting::Number(value))
            }
            Values::Integer(range)
                if found.is_numeric() && convert::numbers(given)?.value(0).fract() == 0.0 =>
            {
                let value =
                    cast(given, &DataType::Int64)?.as_primitive::<Int64Type>().iter().next().flatten();
                value.filter(|value| range.contains(value)).map(Setting::Integer)
            }
            Values::Flag => given.as_boolean_opt().map(|flags| Setting::Flag(flags.value(0))),
            Values::Choice(choices) if found.is_string() => {
                let word = array_value_to_string(given, 0)?.to_lowercase();
                choices.contains(&word.as_str()).then_some(Setting::Choice(word))
            }
            Values::Numbers(most, _, holds) if Kind::list_item(found).is_some_and(DataType::is_numeric) => {
                let values = convert::numbers(&convert::number_lists(given)?.value(0))?.values().to_vec();
                let is_valid = (1..=*most).contains(&values.len()) && values.iter().all(|x| x.is_finite());
                (is_valid && holds(&values)).then_some(Setting::Numbers(values))
            }
            _ => None,
        })
    }
}

/// A value, given or default, for each declared option that has one.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings(Vec<(String, Setting)>);

impl Settings {
    /// Checks the first value of each option that `given` has.
    pub fn read(options: &[Opt], given: impl Fn(&str) -> Option<ArrayRef>) -> Result<Self> {
        let mut settings = Vec::with_capacity(options.len());
        for option in options {
            let setting =
                given(option.name).map_or_else(|| Ok(option.default.clone()), |given| option.read(&given))?;
            settings.extend(setting.map(|setting| (option.name.to_owned(), setting)));
        }
        Ok(Self(settings))
    }

    /// An option's value, if it has one and that is a number of either kind.
    pub fn amount(&self, name: &str) -> Option<f64> {
        match self.0.iter().find(|(known, _)| known == name)?.1 {
            Setting::Integer(value) => Some(value as f64),
            Setting::Number(value) => Some(value),
            _ => None,
        }
    }

    /// An option's value, as an `Option` if it has no default. Panics if the type is not the declared one.
    pub fn get<'a, T: FromSetting<'a>>(&'a self, name: &str) -> T {
        let setting = self.0.iter().find(|(known, _)| known == name).map(|(_, setting)| setting);
        T::from_setting(setting).unwrap_or_else(|| panic!("option {name} is not declared as it is read"))
    }
}

pub trait FromSetting<'a>: Sized {
    fn from_setting(setting: Option<&'a Setting>) -> Option<Self>;
}

macro_rules! from_setting {
    ($($type:ty: $pattern:pat => $value:expr;)+) => {$(
        impl<'a> FromSetting<'a> for $type {
            fn from_setting(setting: Option<&'a Setting>) -> Option<Self> {
                if let $pattern = setting? { Some($value) } else { None }
            }
        }
    )+};
}

from_setting! {
    f64: Setting::Number(value) => *value;
    usize: Setting::Integer(value) => usize::try_from(*value).ok()?;
    u64: Setting::Integer(value) => u64::try_from(*value).ok()?;
    bool: Setting::Flag(value) => *value;
    &'a str: Setting::Choice(value) => value;
    &'a [f64]: Setting::Numbers(values) => values;
}

impl<'a, T: FromSetting<'a>> FromSetting<'a> for Option<T> {
    fn from_setting(setting: Option<&'a Setting>) -> Option<Self> {
        setting.map_or(Some(None), |setting| T::from_setting(Some(setting)).map(Some))
    }
}
