//! The operator's tables and views, kept in step with the files.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use datafusion::catalog::TableProvider;
use datafusion::common::{ResolvedTableReference, TableReference};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, Statement as PlanStatement};
use serde_json::json;

use super::log::Log;
use crate::cli::SessionArgs;
use crate::error::{Error, Result};
use crate::lock;
use crate::session::script::{self, Statement};
use crate::session::{self, Session, listing, tables};

/// Up to this many files are looked over for every statement; more, at most once a second.
const FEW_FILES: usize = 200;
/// How long a statement waits for another's look at the files, before it goes on with the old tables.
const PATIENCE: Duration = Duration::from_secs(1);

/// What the operator has registered, at one moment.
#[derive(Default)]
pub struct Snapshot {
    /// Each catalog with each of its schemas, the empty ones too.
    pub schemas: BTreeSet<(String, String)>,
    pub tables: BTreeMap<ResolvedTableReference, Arc<dyn TableProvider>>,
}

pub struct Catalog {
    args: SessionArgs,
    runtime: Arc<RuntimeEnv>,
    steps: Vec<Step>,
    log: Log,
    current: Mutex<Current>,
    /// Held while tables are opened.
    files: tokio::sync::Mutex<BTreeMap<String, File>>,
}

struct Current {
    snapshot: Arc<Snapshot>,
    listing: Listing,
    next_look: Instant,
}

/// Each table's path and the fingerprint of its files, or why there is no such list.
type Listing = Result<BTreeMap<String, (String, u64)>, String>;

struct File {
    fingerprint: u64,
    /// `None` if it has never been readable.
    table: Option<Arc<dyn TableProvider>>,
}

/// What one statement of `--init` did to the catalog. Views are planned again over changed files, but
/// no query is run again.
enum Step {
    Table(TableReference, Arc<dyn TableProvider>),
    /// With the table or view that it makes, if any.
    Repeat(Statement, Option<TableReference>),
}

impl Catalog {
    /// Opens the tables and runs `--init`. Also returns the session that did so.
    pub async fn open(args: &SessionArgs, memory_limit: usize, log: Log) -> Result<(Self, Session)> {
        let session = Session::empty(args, session::config(args), session::runtime(Some(memory_limit))?)?;
        let (listing, _) = list(args);
        tables::register(&session.context, args).await?;
        let mut files = BTreeMap::new();
        for (name, (_, fingerprint)) in listing.iter().flatten() {
            let table = session.context.table_provider(TableReference::bare(name.as_str())).await.ok();
            files.insert(name.clone(), File { fingerprint: *fingerprint, table });
        }
        let mut steps = Vec::new();
        for path in &args.init {
            for statement in script::read(path)? {
                steps.extend(run(&session, statement).await?);
            }
        }
        let snapshot = Arc::new(snapshot(&session).await?);
        let current = Mutex::new(Current { snapshot, listing, next_look: Instant::now() });
        let runtime = session.context.runtime_env();
        Ok((Self { args: args.clone(), runtime, steps, log, current, files: files.into() }, session))
    }

    /// As of the last look at the files.
    pub fn last(&self) -> Arc<Snapshot> {
        Arc::clone(&lock(&self.current).snapshot)
    }

    pub async fn fresh(&self) -> Arc<Snapshot> {
        if self.has_changed()
            && let Ok(mut files) = tokio::time::timeout(PATIENCE, self.files.lock()).await
        {
            self.reload(&mut files).await.unwrap_or_else(|error| self.warn(error));
        }
        self.last()
    }

    fn has_changed(&self) -> bool {
        let started = Instant::now();
        if started < lock(&self.current).next_look {
            return false;
        }
        let (listing, files) = list(&self.args);
        let mut current = lock(&self.current);
        let has_changed = current.listing != listing;
        if files > FEW_FILES && !has_changed {
            current.next_look = Instant::now() + (10 * started.elapsed()).max(Duration::from_secs(1));
        }
        has_changed
    }

    async fn reload(&self, files: &mut BTreeMap<String, File>) -> Result<()> {
        let (listing, _) = list(&self.args);
        if lock(&self.current).listing == listing {
            return Ok(());
        }
        let found = match &listing {
            Ok(found) => found,
            Err(problem) => {
                lock(&self.current).listing = listing.clone();
                return Err(Error::new(problem));
            }
        };
        let session = Session::empty(&self.args, session::config(&self.args), Arc::clone(&self.runtime))?;
        // No tables, but the views of `--init` may name files.
        tables::register(&session.context, &SessionArgs::default()).await?;
        let (state, mut fresh) = (session.context.state(), BTreeMap::new());
        for (name, (path, fingerprint)) in found {
            let mut table = files.get(name).and_then(|file| file.table.clone());
            if files.get(name).is_none_or(|file| file.fingerprint != *fingerprint) {
                match tables::open(&state, path).await {
                    Ok(opened) => table = Some(opened),
                    // It may be half written, and then it will change again.
                    Err(error) => self.warn(Error::from(error).at(format_args!("table {name}"))),
                }
            }
            if let Some(table) = &table {
                session.context.register_table(TableReference::bare(name.as_str()), Arc::clone(table))?;
            }
            fresh.insert(name.clone(), File { fingerprint: *fingerprint, table });
        }
        for step in &self.steps {
            self.repeat(&session, step).await.unwrap_or_else(|error| self.warn(error));
        }
        let snapshot = Arc::new(snapshot(&session).await?);
        self.log.event("reload", &[("tables", json!(snapshot.tables.len()))]);
        *files = fresh;
        *lock(&self.current) = Current { snapshot, listing, next_look: Instant::now() };
        Ok(())
    }

    async fn repeat(&self, session: &Session, step: &Step) -> Result<()> {
        match step {
            Step::Table(name, table) => {
                session.context.deregister_table(name.clone())?;
                session.context.register_table(name.clone(), Arc::clone(table))?;
                Ok(())
            }
            Step::Repeat(statement, name) => session.run_quietly(statement).await.inspect_err(|_| {
                // A view may have been there to hide part of a table of the same name.
                name.iter().for_each(|name| drop(session.context.deregister_table(name.clone())));
            }),
        }
    }

    fn warn(&self, error: Error) {
        self.log.event("warning", &[("error", json!(self.log.text(&error.to_string())))]);
    }
}

async fn run(session: &Session, statement: Statement) -> Result<Option<Step>> {
    let plan = session.plan(&statement).await.map_err(|error| statement.locate(error.into()))?;
    session.run_quietly(&statement).await?;
    let table = match plan {
        LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create)) => create.name,
        LogicalPlan::Ddl(DdlStatement::CreateExternalTable(create)) => create.name.clone(),
        LogicalPlan::Ddl(DdlStatement::CreateView(create)) => {
            return Ok(Some(Step::Repeat(statement, Some(create.name))));
        }
        LogicalPlan::Statement(PlanStatement::SetVariable(set)) if !set.variable.contains(".runtime.") => {
            return Ok(Some(Step::Repeat(statement, None)));
        }
        LogicalPlan::Ddl(_) => return Ok(Some(Step::Repeat(statement, None))),
        _ => return Ok(None),
    };
    Ok(Some(Step::Table(table.clone(), session.context.table_provider(table).await?)))
}

/// Also counts the files.
fn list(args: &SessionArgs) -> (Listing, usize) {
    let mut count = 0;
    let fingerprinted = |(name, path): (String, String)| {
        let files = args.read.for_location(&path);
        let files = files.and_then(|(path, options)| listing::list(path, &Arc::new(options), None));
        let mut hasher = DefaultHasher::new();
        for file in files.iter().flatten() {
            (&file.path, file.bytes, file.modified).hash(&mut hasher);
            count += 1;
        }
        (name, (path, hasher.finish()))
    };
    let sources = tables::sources(args).map_err(|error| error.to_string());
    (sources.map(|sources| sources.into_iter().map(fingerprinted).collect()), count)
}

/// Only tables that are listed by name, so a file that the operator's session could open is not among them.
async fn snapshot(session: &Session) -> Result<Snapshot> {
    let mut snapshot = Snapshot::default();
    for catalog_name in session.context.catalog_names() {
        let Some(catalog) = session.context.catalog(&catalog_name) else { continue };
        for schema_name in catalog.schema_names() {
            let Some(schema) = catalog.schema(&schema_name) else { continue };
            for name in schema.table_names() {
                let reference = TableReference::bare(name.as_str()).resolve(&catalog_name, &schema_name);
                snapshot.tables.extend(schema.table(&name).await?.map(|table| (reference, table)));
            }
            snapshot.schemas.insert((catalog_name.clone(), schema_name));
        }
    }
    Ok(snapshot)
}
