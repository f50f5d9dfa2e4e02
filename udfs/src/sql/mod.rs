//! What fleetlife adds to SQL's syntax: the sugar pass, and the forms that stand in FROM.

pub mod cross_join;
mod expand;
pub mod lives;
pub mod placeholders;
pub mod simulate;
pub mod sugar;

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{TableReference, plan_err};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, Ident, ObjectName, TableAlias, TableFactor,
};
use futures::FutureExt;

use crate::help::Help;

/// A function that stands in FROM.
pub struct Form {
    pub name: &'static str,
    /// This many of the first arguments are tables.
    tables: usize,
    plan: fn(Arguments, &mut dyn RelationPlannerContext) -> Result<LogicalPlan>,
    pub help: fn() -> Help,
}

pub const FORMS: &[Form] = &[
    Form { name: "expand", tables: 1, plan: expand::plan, help: expand::help },
    Form { name: "lives", tables: 2, plan: lives::plan, help: lives::help },
    Form { name: "simulate", tables: 0, plan: simulate::plan, help: simulate::help },
];

/// A form's arguments, with its tables already planned.
pub struct Arguments {
    tables: Vec<LogicalPlan>,
    values: Vec<Expr>,
    named: Vec<(String, Expr)>,
}

fn form_named(name: &ObjectName) -> Option<&'static Form> {
    FORMS.iter().find(|form| sugar::plain_name(name).is_some_and(|name| name == form.name))
}

fn table_name(arg: &Expr) -> Option<ObjectName> {
    match arg {
        Expr::Identifier(name) => Some(vec![name.clone()].into()),
        Expr::CompoundIdentifier(parts) => Some(parts.clone().into()),
        Expr::Value(value) => Some(vec![Ident::with_quote('\'', value.value.clone().into_string()?)].into()),
        _ => None,
    }
}

fn table_factor(name: ObjectName) -> TableFactor {
    TableFactor::Table {
        name,
        alias: None,
        args: None,
        with_hints: Vec::new(),
        version: None,
        with_ordinality: false,
        partitions: Vec::new(),
        json_path: None,
        sample: None,
        index_hints: Vec::new(),
    }
}

type Lookup = dyn Fn(&TableReference) -> Option<Arc<dyn TableProvider>> + Send + Sync;

pub struct TableForms {
    /// DataFusion looks up only the tables that it sees in FROM. Without the sugar pass, one that
    /// is named as an argument has to be found here.
    lookup: Box<Lookup>,
}

impl std::fmt::Debug for TableForms {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("TableForms")
    }
}

impl TableForms {
    pub fn new(context: &SessionContext) -> Self {
        let state = context.state_weak_ref();
        let lookup = move |name: &TableReference| {
            let schema = state.upgrade()?.read().schema_for_ref(name.clone()).ok()?;
            schema.table(name.table()).now_or_never()?.ok()?
        };
        Self { lookup: Box::new(lookup) }
    }

    fn table(&self, form: &Form, arg: Expr, context: &mut dyn RelationPlannerContext) -> Result<LogicalPlan> {
        if let Expr::Subquery(subquery) = arg {
            return context.plan(TableFactor::Derived {
                lateral: false,
                subquery,
                alias: None,
                sample: None,
            });
        }
        let Some(name) = table_name(&arg) else {
            return plan_err!(
                "{}: {arg} is not a table; give a table's name, or a subquery in its own parentheses",
                form.name
            );
        };
        let reference = context.object_name_to_table_reference(name.clone())?;
        context.plan(table_factor(name)).or_else(|error| {
            let provider = (self.lookup)(&reference).ok_or(error)?;
            LogicalPlanBuilder::scan(reference, provider_as_source(provider), None)?.build()
        })
    }
}

impl RelationPlanner for TableForms {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let ours = match &relation {
            TableFactor::Table { name, alias, args: Some(args), .. } => {
                form_named(name).map(|form| (form, alias, args))
            }
            _ => None,
        };
        let Some((form, alias, args)) = ours else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let mut arguments = Arguments { tables: Vec::new(), values: Vec::new(), named: Vec::new() };
        for arg in &args.args {
            match sugar::split_argument(form.name, arg.clone())? {
                (Some(name), value) => arguments.named.push((name, value)),
                (None, table) if arguments.tables.len() < form.tables => {
                    arguments.tables.push(self.table(form, table, context)?)
                }
                (None, value) => arguments.values.push(value),
            }
        }
        let plan = (form.plan)(arguments, context)?;
        // Columns without a table's name would be ambiguous in a join.
        let alias = alias.clone().unwrap_or_else(|| alias_of(Ident::new(form.name)));
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, Some(alias)))))
    }
}

fn alias_of(name: Ident) -> TableAlias {
    TableAlias { explicit: true, name, columns: Vec::new(), at: None }
}

fn unnamed(value: Expr) -> FunctionArg {
    FunctionArg::Unnamed(FunctionArgExpr::Expr(value))
}
