//! Arguments that take a column, and the types that each kind accepts.

use datafusion::arrow::datatypes::DataType;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Model,
    /// The life or unit that a row belongs to.
    Id,
    /// Any other key, such as a group or a stratum.
    Label,
    /// A time in the user's own unit: finite, and not negative.
    Age,
    /// An age, or a date or timestamp, which counts in days since 1970.
    Order,
    /// An age that may be infinite.
    Limit,
    /// A date or timestamp, or text that spells one, in microseconds since 1970.
    Instant,
    Flag,
    /// A finite number.
    Number,
    /// A number that may be infinite.
    Score,
    /// A finite number that is not negative.
    Weight,
    Text,
    Features,
    /// A number or a remaining-life struct: columns `mean`, `lower` and `upper`.
    Forecast,
}

#[derive(Debug, Clone, Copy)]
pub struct Param {
    pub name: &'static str,
    pub kind: Kind,
    pub about: &'static str,
    /// Only trailing arguments can be optional.
    pub is_optional: bool,
    /// An aggregate, or a window over a history, skips a row with a NULL here unless this is set.
    pub keeps_null: bool,
}

impl Param {
    pub fn new(name: &'static str, kind: Kind) -> Self {
        Self { name, kind, about: "", is_optional: false, keeps_null: false }
    }

    pub fn optional(self) -> Self {
        Self { is_optional: true, ..self }
    }

    /// The body sees a NULL number as NaN, and a NULL flag as false.
    pub fn keeping_null(self) -> Self {
        Self { keeps_null: true, ..self }
    }
}

impl Kind {
    pub fn accepts(self, found: &DataType) -> bool {
        use DataType::{Boolean, Date32, Date64, Duration, Interval, Null, Struct, Timestamp};
        let found = Self::plain(found);
        let is_age = found.is_numeric() || matches!(found, Duration(_) | Interval(_));
        let is_instant = matches!(found, Date32 | Date64 | Timestamp(..));
        *found == Null && self != Self::Features
            || match (self, found) {
                (Self::Model | Self::Text, _) => found.is_string(),
                (Self::Id | Self::Label, Struct(fields)) => {
                    !fields.is_empty() && fields.iter().all(|field| self.accepts(field.data_type()))
                }
                (Self::Id | Self::Label, _) => !found.is_nested(),
                (Self::Age | Self::Limit, _) => is_age,
                (Self::Order, _) => is_age || is_instant,
                (Self::Instant, _) => is_instant || found.is_string(),
                (Self::Number | Self::Score, _) => is_age || *found == Boolean,
                (Self::Flag | Self::Weight, _) => found.is_numeric() || *found == Boolean,
                (Self::Features, Struct(_)) => true,
                (Self::Features, _) => Self::list_item(found).is_some_and(|item| Self::Number.accepts(item)),
                (Self::Forecast, Struct(fields)) => {
                    fields.find("mean").is_some_and(|(_, mean)| mean.data_type().is_numeric())
                }
                (Self::Forecast, _) => is_age,
            }
    }

    pub fn wanted(self) -> &'static str {
        match self {
            Self::Model => "a model",
            Self::Id | Self::Label => "an integer, text, or a struct of them",
            Self::Age | Self::Limit => "a number or a duration",
            Self::Order => "a number, a duration, a date or a timestamp",
            Self::Instant => "a date or a timestamp",
            Self::Flag => "a boolean, or a number that is 0 or 1",
            Self::Number | Self::Score | Self::Weight => "a number",
            Self::Text => "text",
            Self::Features => "features(a, b, ...) or a list of numbers",
            Self::Forecast => "the result of a rul_* function, or a number",
        }
    }

    /// The type of the values, whatever their encoding.
    pub fn plain(found: &DataType) -> &DataType {
        match found {
            DataType::Dictionary(_, values) => Self::plain(values),
            DataType::RunEndEncoded(_, values) => Self::plain(values.data_type()),
            _ => found,
        }
    }

    pub fn list_item(found: &DataType) -> Option<&DataType> {
        match found {
            DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
                Some(item.data_type())
            }
            _ => None,
        }
    }
}
