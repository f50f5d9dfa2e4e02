//! A function's one declaration. Its checks, messages, help and reference entry all follow from it.

mod option;
mod param;
mod returns;

pub use option::{FromSetting, Opt, Settings};
pub use param::{Kind, Param};
pub use returns::{Type, int, num, text};

use crate::adapter::{Call, Output};
use crate::fault::Result;

/// Computes one group (aggregate), one partition (window), or rows that share a model (scalar).
pub type Body = fn(&Call) -> Result<Output>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Aggregate,
    Window,
    Scalar,
}

/// How an aggregate reduces the `time` and `failed` of an id's rows to a few numbers. The first
/// two numbers count the rows and the failures.
#[derive(Debug, Clone, Copy)]
pub struct Fold {
    /// The summary of no rows.
    pub empty: &'static [f64],
    pub add: AddRows,
}

/// Adds each row to the summary that begins at its target.
pub type AddRows = fn(summaries: &mut [f64], targets: &[usize], time: &[f64], failed: &[bool]);

/// Functions that the reference lists together.
#[derive(Debug)]
pub struct Section {
    pub title: &'static str,
    /// Statements that make the tables which the section's examples use.
    pub setup: &'static str,
    pub functions: Vec<Function>,
}

#[derive(Debug)]
pub struct Function {
    pub name: &'static str,
    pub class: Class,
    pub body: Body,
    pub about: &'static str,
    pub example: &'static str,
    pub args: Vec<Param>,
    /// Options that take a column.
    pub per_row: Vec<Param>,
    pub options: Vec<Opt>,
    pub returns: Type,
    /// The rows are readings: a gap in a feature is the model's to handle, a failure must be on a
    /// life's last row, and a window needs ORDER BY.
    pub is_history: bool,
    /// Rows count as steps: two at one time are refused, and uneven ones draw a warning.
    pub counts_steps: bool,
    pub fold: Option<Fold>,
}

impl Function {
    fn new(name: &'static str, class: Class, body: Body) -> Self {
        Self {
            name,
            class,
            body,
            about: "",
            example: "",
            args: Vec::new(),
            per_row: Vec::new(),
            options: Vec::new(),
            returns: Type::Number,
            is_history: false,
            counts_steps: false,
            fold: None,
        }
    }

    /// The body gets a group's usable rows, sorted by its [`Kind::Id`] argument and its `time`.
    pub fn aggregate(name: &'static str, body: Body) -> Self {
        Self::new(name, Class::Aggregate, body)
    }

    pub fn window(name: &'static str, body: Body) -> Self {
        Self::new(name, Class::Window, body)
    }

    pub fn scalar(name: &'static str, body: Body) -> Self {
        Self::new(name, Class::Scalar, body)
    }

    pub fn about(self, about: &'static str) -> Self {
        Self { about, ..self }
    }

    /// A query that runs after its section's setup, and returns rows.
    pub fn example(self, example: &'static str) -> Self {
        Self { example, ..self }
    }

    pub fn returns(self, returns: Type) -> Self {
        Self { returns, ..self }
    }

    pub fn arg(self, name: &'static str, kind: Kind) -> Self {
        self.param(Param::new(name, kind))
    }

    pub fn param(mut self, param: Param) -> Self {
        self.args.push(param);
        self
    }

    pub fn per_row(mut self, param: Param, about: &'static str) -> Self {
        self.per_row.push(Param { about, ..param });
        self
    }

    pub fn option(mut self, option: Opt) -> Self {
        self.options.push(option);
        self
    }

    pub fn model(self) -> Self {
        self.arg("model", Kind::Model)
    }

    pub fn features(self) -> Self {
        self.arg("features", Kind::Features)
    }

    pub fn optional_features(self) -> Self {
        self.param(Param::new("features", Kind::Features).optional())
    }

    /// Arguments `duration, failed`.
    pub fn life_data(self) -> Self {
        self.arg("duration", Kind::Age).arg("failed", Kind::Flag)
    }

    /// Per-row options `entry` and `weight`.
    pub fn entry_and_weight(self) -> Self {
        self.per_row(Param::new("entry", Kind::Age), "The age at which observation began.")
            .per_row(Param::new("weight", Kind::Weight), "How many lives the row stands for.")
    }

    /// Arguments `life, time, failed`, where `time` is a [`Kind::Age`] or a [`Kind::Order`].
    pub fn history(self, time: Kind) -> Self {
        self.arg("life", Kind::Id).arg("time", time).arg("failed", Kind::Flag).ordered()
    }

    pub fn ordered(self) -> Self {
        Self { is_history: true, ..self }
    }

    pub fn steps(self) -> Self {
        Self { counts_steps: true, ..self.ordered() }
    }

    /// The aggregate keeps summaries in place of rows. Its body reads them with [`Call::summaries`].
    pub fn folds(self, fold: Fold) -> Self {
        Self { fold: Some(fold), ..self }
    }

    /// Such as `weibull_fit(duration, failed [, features])`.
    pub fn usage(&self) -> String {
        let mut usage = format!("{}(", self.name);
        for (at, arg) in self.args.iter().enumerate() {
            usage += &match (at, arg.is_optional) {
                (0, _) => arg.name.to_owned(),
                (_, false) => format!(", {}", arg.name),
                (_, true) => format!(" [, {}]", arg.name),
            };
        }
        for option in self.options.iter().filter(|option| option.is_required) {
            usage += &format!(", {} => ...", option.name);
        }
        usage + ")"
    }
}
