//! `lives(readings, events, ...)`: cuts readings into lives at the events of a log.
//!
//! The events are merged into outages, and the outages are sorted in among the readings. A reading
//! then finds its life's start in a running maximum and its end in the next row, so there is no join.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::cast as cast_array;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{Column, DFSchema, ScalarValue, exec_err, plan_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::functions::expr_fn::{coalesce, concat, concat_ws, get_field, isnan};
use datafusion::functions_aggregate::expr_fn::{bool_or, max, min};
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::functions_window::lead_lag::{lag_udwf, lead_udwf};
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, ScalarUDF, SortExpr, Volatility,
    WindowFrame, WindowFunctionDefinition, cast, create_udf, ident, lit, when,
};
use datafusion::sql::sqlparser::ast;

use super::Arguments;
use crate::adapter::constant;
use crate::adapter::convert::MICROSECONDS_PER_DAY;
use crate::declare::{Kind, Opt, Settings};
use crate::help::Help;

const USAGE: &str = "lives(readings, events, unit => column, time => column)";
const OPTIONS: [&str; 9] =
    ["unit", "time", "event_unit", "event_time", "restart", "failure", "start", "period", "max_gap"];

pub fn help() -> Help {
    Help::of_form(
        "lives",
        USAGE,
        "Cuts readings into lives at the events of a log. Each reading gains `life` (such as `T07-3`), `life_number`, \
         `age`, `failed` and `age_unknown`; a life's last reading also has its `duration`, and `running` if no event \
         has ended it. A reading at the very time of an event is the last of the old life. Readings in downtime are \
         left out. Ages are in days where times are dates or timestamps.\n\n\
         - `unit`, `time` (required): The readings' columns.\n\
         - `event_unit`, `event_time`: The log's columns, if their names differ.\n\
         - `restart` (of the log): When the unit ran again. NULL is at once.\n\
         - `failure` (of the log; default true): Which events are failures. The others censor.\n\
         - `start` (of the readings): When the unit was new. Without it a first life's age counts from its first reading.\n\
         - `period` (a number or an interval): Each reading covers this long from its stamp. One that spans an event is left out.\n\
         - `max_gap` (a number or an interval): A life is censored at its last reading if its event comes later than this.",
        "WITH readings AS (SELECT 'T1' AS turbine, value AS hour FROM range(1, 8)),\n     \
         log AS (SELECT 'T1' AS turbine, 3 AS hour, 5 AS repaired)\n\
         SELECT * FROM lives(readings, log, unit => turbine, time => hour, restart => repaired) ORDER BY hour;",
    )
}

/// Stops the query with its argument as the message. It is registered so that a plan can travel.
pub fn refusal() -> ScalarUDF {
    let refuse = |args: &[ColumnarValue]| {
        let messages = cast_array(&args[0].to_array(1)?, &DataType::Utf8)?;
        match messages.as_string::<i32>().iter().flatten().next() {
            Some(message) => exec_err!("lives: {message}"),
            None => Ok(ColumnarValue::Scalar(ScalarValue::Boolean(None))),
        }
    };
    create_udf(
        "lives_refusal",
        vec![DataType::Utf8],
        DataType::Boolean,
        Volatility::Volatile,
        Arc::new(refuse),
    )
}

/// A filter that passes every row, or stops the query at one that `is_bad`.
fn refuse_if(is_bad: Expr, message: Vec<Expr>) -> Result<Expr> {
    let message = concat(message.into_iter().map(|part| cast(part, DataType::Utf8)).collect());
    when(is_bad, refusal().call(vec![message])).otherwise(lit(true))
}

/// An option's value for each row of one of the two tables.
#[derive(Clone)]
struct Value {
    expr: Expr,
    data_type: DataType,
    option: &'static str,
}

struct Options<'a> {
    named: Vec<(String, ast::Expr)>,
    context: &'a mut dyn RelationPlannerContext,
}

impl Options<'_> {
    fn given(&self, option: &str) -> Option<ast::Expr> {
        self.named.iter().find(|(name, _)| name == option).map(|(_, value)| value.clone())
    }

    fn value(&mut self, option: &'static str, table: &DFSchema) -> Result<Option<Value>> {
        self.given(option).map(|given| self.resolve(option, given, table)).transpose()
    }

    /// As `value`, or else what the option `default` says.
    fn required(&mut self, option: &'static str, default: &str, table: &DFSchema) -> Result<Value> {
        let given = self.given(option).or_else(|| self.given(default));
        let given =
            given.ok_or_else(|| plan_datafusion_err!("lives: {default} is required, as in {USAGE}"))?;
        self.resolve(option, given, table)
    }

    /// One name serves both tables, each in its own letter case. Text names a column too, so a parameter can.
    fn resolve(&mut self, option: &'static str, given: ast::Expr, table: &DFSchema) -> Result<Value> {
        let name = match &given {
            ast::Expr::Identifier(name) => Some(name.value.clone()),
            ast::Expr::Value(value) => value.value.clone().into_string(),
            _ => None,
        };
        let expr = match name {
            Some(name) => Expr::Column(find_column(option, &name, table)?),
            None => self.context.sql_to_expr(given, table)?,
        };
        Ok(Value { data_type: Kind::plain(&expr.get_type(table)?).clone(), expr, option })
    }

    /// A length of time, in days if it is an interval.
    fn span(&mut self, option: &'static str) -> Result<Option<f64>> {
        let Some(given) = self.given(option) else { return Ok(None) };
        let value = self.context.sql_to_expr(given, &DFSchema::empty()).ok().as_ref().and_then(constant);
        let value: ArrayRef =
            value.ok_or_else(|| plan_datafusion_err!("lives: {option} must be a constant"))?;
        let settings = Settings::read(&[Opt::positive(option, "")], |_| Some(Arc::clone(&value)));
        Ok(settings.map_err(|fault| fault.while_planning("lives"))?.get(option))
    }
}

fn find_column(option: &str, name: &str, table: &DFSchema) -> Result<Column> {
    let columns = table.columns();
    let exact = columns.iter().find(|column| column.name == name);
    let mut alike = columns.iter().filter(|column| column.name.to_lowercase() == name.to_lowercase());
    exact.or_else(|| alike.next().filter(|_| alike.next().is_none())).cloned().ok_or_else(|| {
        let owner = if ["unit", "time", "start"].contains(&option) { "readings" } else { "events" };
        let names: Vec<&str> = columns.iter().map(|column| column.name.as_str()).collect();
        plan_datafusion_err!(
            "lives: the {owner} have no column {name}; set {option} => one of {}",
            names.join(", ")
        )
    })
}

impl Value {
    fn is_calendar(&self) -> bool {
        matches!(self.data_type, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..))
    }

    /// A time as a float, which holds microseconds exactly. It must be of the same sort as the readings' `time`.
    fn ticks(&self, time: &Value) -> Result<Expr> {
        let (expr, option, found) = (self.expr.clone(), self.option, &self.data_type);
        if !self.is_calendar() && !found.is_numeric() && !found.is_null() {
            return plan_err!(
                "lives: {option} must be a number, a date or a timestamp, not {found}; CAST it"
            );
        }
        if self.is_calendar() != time.is_calendar() && !found.is_null() {
            return plan_err!(
                "lives: {option} is {found}, which cannot be compared with time, {}",
                time.data_type
            );
        }
        if !self.is_calendar() {
            let number = cast(expr, DataType::Float64);
            return when(!isnan(number.clone()), number).end();
        }
        let zone = if let DataType::Timestamp(_, zone) = found { zone.clone() } else { None };
        let stamp = cast(expr, DataType::Timestamp(TimeUnit::Microsecond, zone));
        Ok(cast(cast(stamp, DataType::Int64), DataType::Float64))
    }

    /// The parts of a unit's id.
    fn parts(&self) -> Vec<(Expr, &DataType)> {
        match &self.data_type {
            DataType::Struct(fields) => fields
                .iter()
                .map(|field| (get_field(self.expr.clone(), field.name().as_str()), field.data_type()))
                .collect(),
            plain => vec![(self.expr.clone(), plain)],
        }
    }

    /// The id as text, so that 7 in one table is '7' in the other. It is NULL if any part is.
    fn id(&self) -> Result<Expr> {
        let text = |(part, found): (Expr, &DataType)| match found {
            _ if found.is_nested() => {
                plan_err!("lives: {} must be text or a number, not {found}", self.option)
            }
            // 7.0, as a spreadsheet may give it, is 7.
            _ if found.is_floating() => {
                let whole = cast(part.clone(), DataType::Int64);
                when(whole.clone().eq(part.clone()), cast(whole, DataType::Utf8View))
                    .otherwise(cast(part, DataType::Utf8View))
            }
            _ => Ok(cast(part, DataType::Utf8View)),
        };
        let mut parts = self.parts().into_iter().map(text).collect::<Result<Vec<_>>>()?;
        if parts.len() == 1 {
            return Ok(parts.remove(0));
        }
        let is_whole = parts.iter().fold(lit(true), |all, part| all.and(part.clone().is_not_null()));
        when(is_whole, cast(concat_ws(lit("/"), parts), DataType::Utf8View)).end()
    }
}

/// A window over the unit's rows up to this one.
fn running(function: impl Into<WindowFunctionDefinition>, arg: Expr, order: &[SortExpr], name: &str) -> Expr {
    let mut call = WindowFunction::new(function, vec![arg]);
    call.params.partition_by = vec![ident("unit")];
    call.params.order_by = order.to_vec();
    call.params.window_frame = WindowFrame::new(Some(true));
    Expr::from(call).alias(name)
}

/// `condition IS TRUE`, which DataFusion's two planners disagree about: one of them takes it to be nullable.
fn holds(condition: Expr) -> Result<Expr> {
    Ok(when(condition, lit(1)).otherwise(lit(0))?.eq(lit(1)))
}

fn is_infinite(time: Expr) -> Expr {
    time.clone().eq(lit(f64::INFINITY)).or(time.eq(lit(f64::NEG_INFINITY)))
}

/// One row for each outage: its `unit` and `number`, when it `began` and `ended`, and whether it `is_failure`.
fn outages(
    events: LogicalPlan,
    options: &mut Options,
    unit: &Value,
    time: &Value,
) -> Result<LogicalPlanBuilder> {
    let schema = Arc::clone(events.schema());
    let event_unit = options.required("event_unit", "unit", &schema)?;
    if event_unit.parts().len() != unit.parts().len() {
        return plan_err!("lives: unit and event_unit must have the same number of parts");
    }
    let event_time = options.required("event_time", "time", &schema)?;
    let (id, at) = (event_unit.id()?, event_time.ticks(time)?);
    let about = |rest: Vec<Expr>| {
        [vec![lit("the event of unit "), id.clone(), lit(" at "), event_time.expr.clone()], rest].concat()
    };
    let mut checks = vec![refuse_if(is_infinite(at.clone()), about(vec![lit(" has no finite time")]))?];
    let restart = match options.value("restart", &schema)? {
        Some(restart) => {
            let ticks = restart.ticks(time)?;
            let message = about(vec![lit(" has its restart before it, at "), restart.expr]);
            checks.push(refuse_if(ticks.clone().lt(at.clone()), message)?);
            coalesce(vec![ticks, at.clone()])
        }
        None => at.clone(),
    };
    let failure = match options.value("failure", &schema)? {
        None => lit(true),
        Some(Value { expr, data_type: DataType::Boolean, .. }) => holds(expr)?,
        Some(Value { expr, data_type, .. }) if data_type.is_numeric() => {
            let message =
                about(vec![lit(" has failure = "), expr.clone(), lit("; it takes true, false, 0 or 1")]);
            checks.push(refuse_if(expr.clone().not_eq(lit(0)).and(expr.clone().not_eq(lit(1))), message)?);
            holds(expr.eq(lit(1)))?
        }
        Some(Value { data_type, .. }) => {
            return plan_err!(
                "lives: failure must be a condition, such as kind = 'failure', not {data_type}"
            );
        }
    };
    // Of events at one time a failure comes first, and so decides how the life ended.
    let order = [ident("at").sort(true, false), ident("failure").sort(false, false)];
    let is_new = !holds(ident("at").eq(ident("last_at")).or(ident("at").lt(ident("last_down"))))?;
    LogicalPlanBuilder::from(events)
        .filter(checks.into_iter().fold(id.clone().is_not_null().and(at.clone().is_not_null()), Expr::and))?
        .project([id.alias("unit"), at.alias("at"), restart.alias("restart"), failure.alias("failure")])?
        .window([running(max_udaf(), ident("restart"), &order, "down")])?
        .window([
            running(lag_udwf(), ident("at"), &order, "last_at"),
            running(lag_udwf(), ident("down"), &order, "last_down"),
        ])?
        .window([running(sum_udaf(), cast(is_new.clone(), DataType::Int64), &order, "number")])?
        .aggregate(
            [ident("unit"), ident("number")],
            [
                min(ident("at")).alias("began"),
                max(ident("restart")).alias("ended"),
                bool_or(is_new.and(ident("failure"))).alias("is_failure"),
            ],
        )
}

pub fn plan(arguments: Arguments, context: &mut dyn RelationPlannerContext) -> Result<LogicalPlan> {
    let (Ok([readings, events]), true) = (<[_; 2]>::try_from(arguments.tables), arguments.values.is_empty())
    else {
        return plan_err!("lives: call it as {USAGE}");
    };
    for (at, (name, _)) in arguments.named.iter().enumerate() {
        if !OPTIONS.contains(&name.as_str()) {
            return plan_err!("lives: there is no option {name}; the options are {}", OPTIONS.join(", "));
        }
        if arguments.named[..at].iter().any(|(earlier, _)| earlier == name) {
            return plan_err!("lives: option {name} is given twice");
        }
    }
    let (mut options, schema) = (Options { named: arguments.named, context }, Arc::clone(readings.schema()));
    let (unit, time) =
        (options.required("unit", "unit", &schema)?, options.required("time", "time", &schema)?);
    let per_age = if time.is_calendar() { MICROSECONDS_PER_DAY } else { 1.0 };
    let in_ticks = |span: f64| if time.is_calendar() { (span * per_age).round() } else { span };
    let period = options.span("period")?.map_or(0.0, in_ticks);
    let max_gap = options.span("max_gap")?.map_or(f64::INFINITY, in_ticks);
    let null = |data_type: &DataType| ScalarValue::try_from(data_type).map(lit);
    let start = options.value("start", &schema)?;
    let start = start.map_or_else(|| null(&DataType::Float64), |start| start.ticks(&time))?;
    let (id, stamp) = (unit.id()?, time.ticks(&time)?);
    let about =
        |rest: &str| vec![lit("the reading of unit "), id.clone(), lit(" at "), time.expr.clone(), lit(rest)];

    // Inside, the readings' columns go by position, so that no name of the user's can clash.
    let inner = |at: usize| format!("reading_{at}");
    let shared = [
        ("unit", id.clone(), ident("unit")),
        ("at", stamp.clone() + lit(period), ident("began")),
        ("is_event", lit(false), lit(true)),
        ("stamp", stamp.clone(), null(&DataType::Float64)?),
        ("start", start.clone(), null(&DataType::Float64)?),
        ("restart", null(&DataType::Float64)?, ident("ended")),
        ("number", null(&DataType::Int64)?, ident("number")),
        ("failure", lit(false), ident("is_failure")),
    ];
    let (mut of_readings, mut of_outages): (Vec<_>, Vec<_>) =
        shared.into_iter().map(|(name, reading, outage)| (reading.alias(name), outage.alias(name))).unzip();
    for (at, (column, field)) in schema.columns().into_iter().zip(schema.fields()).enumerate() {
        of_readings.push(Expr::Column(column).alias(inner(at)));
        of_outages.push(null(field.data_type())?.alias(inner(at)));
    }
    let outages = outages(events, &mut options, &unit, &time)?.project(of_outages)?.build()?;
    let is_usable = (id.clone().is_not_null().and(stamp.clone().is_not_null()))
        .and(refuse_if(is_infinite(stamp.clone()), about(" has no finite time"))?)
        .and(refuse_if((stamp + lit(period)).lt(start), about(" comes before the unit's start"))?);
    let order = [ident("at").sort(true, false), ident("is_event").sort(true, false)];
    let cut = LogicalPlanBuilder::from(readings)
        .filter(is_usable)?
        .project(of_readings)?
        .union(outages)?
        .window([
            running(max_udaf(), ident("restart"), &order, "down"),
            running(max_udaf(), ident("number"), &order, "outages"),
            running(min_udaf(), ident("stamp"), &order, "first"),
        ])?
        .filter(ident("stamp").lt(ident("down")).is_not_true())?
        .window([
            running(lead_udwf(), ident("is_event"), &order, "next_is_event"),
            running(lead_udwf(), ident("at"), &order, "next_at"),
            running(lead_udwf(), ident("failure"), &order, "next_failure"),
        ])?
        .filter(!ident("is_event"))?;

    let born = when(ident("start").gt(ident("down")), ident("start")).otherwise(coalesce(vec![
        ident("down"),
        ident("start"),
        ident("first"),
    ]))?;
    let age_at = |time: &str| (ident(time) - born.clone()) / lit(per_age);
    let is_seen = ident("next_is_event").and((ident("next_at") - ident("at")).lt_eq(lit(max_gap)));
    let number = coalesce(vec![ident("outages"), lit(0_i64)]) + lit(1_i64);
    let duration = when(is_seen.clone(), age_at("next_at"))
        .when(ident("next_is_event").is_not_false(), age_at("at"))
        .end()?;
    let added = [
        ("life", concat(vec![ident("unit"), lit("-"), cast(number.clone(), DataType::Utf8View)])),
        ("life_number", number),
        ("age", age_at("at")),
        ("failed", holds(is_seen.and(ident("next_failure")))?),
        ("age_unknown", ident("down").is_null().and(ident("start").is_null())),
        ("duration", duration),
        ("running", ident("next_is_event").is_null()),
    ];
    let kept = schema.fields().iter().enumerate().map(|(at, field)| {
        let is_taken = added.iter().any(|(name, _)| field.name().eq_ignore_ascii_case(name));
        ident(inner(at)).alias(format!("{}{}", if is_taken { "reading_" } else { "" }, field.name()))
    });
    cut.project(kept.chain(added.iter().map(|(name, value)| value.clone().alias(*name))))?.build()
}
