//! Reliability and remaining-life models as [DataFusion](https://datafusion.apache.org) functions.
//!
//! [`register_all`] adds them to a session. [`sql`] runs a statement that may use the shorthand
//! `features(a, b)` and `name => value`. A [`Monitor`] receives warnings and progress, and cancels fits.

mod adapter;
mod declare;
mod fault;
mod functions;
mod help;
mod monitor;
#[cfg(test)]
mod properties;
mod sql;
mod stored;
mod wire;

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::{FunctionRegistry, SessionStateBuilder};
use datafusion::prelude::{DataFrame, SessionContext};

pub use monitor::{Monitor, Progress};
pub use sql::sugar::desugar;

/// For the `fleetlife` program alone. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::adapter::limit_memory;
    pub use crate::help::{Help, help, reference};
    pub use crate::monitor::Hosted;
    pub use crate::sql::placeholders::describe_placeholders;
    pub use crate::sql::simulate::FleetExec;
    pub use crate::stored::describe_model;
    pub use crate::wire::Wire;
}

/// Adds every function, and the table forms such as `expand` and `simulate`, to a session.
///
/// It also adds a rule that lets a cross join share one copy of a model among all rows. The session
/// keeps its tables, functions and settings, but not statements that it had prepared.
pub fn register_all(context: &SessionContext) -> Result<()> {
    let state = context.state_ref();
    let mut state = state.write();
    adapter::register(&mut state)?;
    state.register_udf(Arc::new(sql::lives::refusal()))?;
    state.register_function_rewrite(Arc::new(adapter::Binder))?;
    let builder = SessionStateBuilder::new_from_existing(state.clone()).with_session_id(context.session_id());
    *state = builder.with_physical_optimizer_rule(Arc::new(sql::cross_join::ShareModels)).build();
    drop(state);
    context.register_relation_planner(Arc::new(sql::TableForms::new(context)))
}

/// As [`SessionContext::sql`], with [`desugar`] applied to the statement first.
pub async fn sql(context: &SessionContext, sql: &str) -> Result<DataFrame> {
    let state = context.state();
    let mut statement = state.sql_to_statement(sql, &state.config_options().sql_parser.dialect)?;
    desugar(&mut statement)?;
    context.execute_logical_plan(state.statement_to_plan(statement).await?).await
}
