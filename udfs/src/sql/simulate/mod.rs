//! `simulate('kind', ...)`: a stream of simulated lives, each from its own random stream.

mod scan;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray};
use datafusion::common::{DFSchema, plan_err};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::Expr;
use fleetlife_models::simulate::{Cell, Rng, Row};

use super::Arguments;
use crate::adapter::constant;
use crate::declare::{Opt, Settings};
use crate::functions::simulations;
use crate::help::{Help, option_list};
use crate::monitor::{Hosted, Monitor};
pub use scan::FleetExec;

const MAX_LIVES: i64 = 100_000_000;

/// Appends the cells of one life's rows.
type Generate = dyn Fn(&Settings, i64, &mut Rng, &mut Vec<Cell>) + Send + Sync;

/// One kind of simulated fleet.
pub struct Simulation {
    kind: &'static str,
    about: &'static str,
    options: Vec<Opt>,
    names: &'static [&'static str],
    /// A cell of each column's type.
    blank: Vec<Cell>,
    generate: Box<Generate>,
}

impl Simulation {
    /// `life` gives the rows of one life, or of one unit, numbered from 1.
    pub fn new<R: Row + 'static>(
        kind: &'static str,
        lives: u32,
        about: &'static str,
        life: fn(&Settings, i64, &mut Rng) -> Vec<R>,
    ) -> Self {
        Self {
            kind,
            about,
            options: vec![
                Opt::integer("lives", 0..=MAX_LIVES, "How many lives.").default(lives),
                Opt::seed(),
            ],
            names: R::NAMES,
            blank: R::default().cells().into_iter().collect(),
            generate: Box::new(move |settings, number, rng, cells| {
                life(settings, number, rng).iter().for_each(|row| cells.extend(row.cells()))
            }),
        }
    }

    pub fn option(mut self, option: Opt) -> Self {
        self.options.push(option);
        self
    }

    fn batch(&self, cells: &[Cell]) -> Result<RecordBatch> {
        let column = |(at, blank): (usize, &Cell)| -> ArrayRef {
            let cells = cells.iter().skip(at).step_by(self.names.len());
            macro_rules! collect {
                ($array:ty, $pattern:pat => $value:expr) => {
                    Arc::new(
                        cells
                            .map(|cell| if let $pattern = *cell { $value } else { None })
                            .collect::<$array>(),
                    )
                };
            }
            match blank {
                Cell::Integer(_) => collect!(Int64Array, Cell::Integer(value) => Some(value)),
                Cell::Number(_) => {
                    collect!(Float64Array, Cell::Number(value) => Some(value).filter(|x| !x.is_nan()))
                }
                Cell::Flag(_) => collect!(BooleanArray, Cell::Flag(value) => Some(value)),
                Cell::Text(_) => collect!(StringArray, Cell::Text(value) => value),
            }
        };
        let columns = self.names.iter().zip(self.blank.iter().enumerate().map(column));
        Ok(RecordBatch::try_from_iter_with_nullable(columns.map(|(name, column)| (name, column, true)))?)
    }
}

/// An option of that name, of any kind of fleet.
pub fn option_named(name: &str) -> Option<&'static Opt> {
    simulations().iter().flat_map(|simulation| &simulation.options).find(|option| option.name == name)
}

pub fn help() -> Help {
    let mut about =
        "A simulated fleet, with the truth beside it. A life depends only on its number and the seed."
            .to_owned();
    for simulation in simulations() {
        let (kind, columns) = (simulation.kind, simulation.names.join("`, `"));
        about += &format!(
            "\n\n`'{kind}'`: {} Columns: `{columns}`.\n\n{}",
            simulation.about,
            option_list(&simulation.options, &[])
        );
    }
    Help::of_form(
        "simulate",
        "simulate('kind', lives => n, seed => s)",
        &about,
        "SELECT * FROM simulate('lshm', lives => 2, seed => 1) LIMIT 5;",
    )
}

pub fn plan(arguments: Arguments, context: &mut dyn RelationPlannerContext) -> Result<LogicalPlan> {
    let kind = match &arguments.values[..] {
        [Expr::Value(kind)] => kind.value.clone().into_string(),
        _ => None,
    };
    let Some(simulation) = simulations().iter().find(|simulation| Some(simulation.kind) == kind.as_deref())
    else {
        let kinds: Vec<&str> = simulations().iter().map(|simulation| simulation.kind).collect();
        return plan_err!(
            "simulate: call it as simulate('kind', lives => n, seed => s), where kind is one of '{}'",
            kinds.join("', '")
        );
    };
    let names: Vec<&str> = simulation.options.iter().map(|option| option.name).collect();
    let mut given: Vec<(String, ArrayRef)> = Vec::new();
    for (name, value) in arguments.named {
        if !names.contains(&name.as_str()) {
            return plan_err!("simulate: there is no option {name}; the options are {}", names.join(", "));
        }
        if given.iter().any(|(earlier, _)| *earlier == name) {
            return plan_err!("simulate: option {name} is given twice");
        }
        match constant(&context.sql_to_expr(value, &DFSchema::empty())?) {
            Some(value) => given.push((name, value)),
            None => return plan_err!("simulate: option {name} must be a constant"),
        }
    }
    let find = |name: &str| given.iter().find(|(given, _)| given == name).map(|(_, value)| Arc::clone(value));
    let settings =
        Settings::read(&simulation.options, find).map_err(|fault| fault.while_planning("simulate"))?;
    if let Some(monitor) = Monitor::of(context.context_provider().options()) {
        let is_given = |name: &str| find(name).is_some();
        monitor.check_caps(&settings, is_given).map_err(|fault| fault.while_planning("simulate"))?;
    }
    let table = FleetExec::new(simulation, settings, None)?;
    LogicalPlanBuilder::scan("simulate", provider_as_source(Arc::new(table)), None)?.build()
}
