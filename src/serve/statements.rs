//! The life of a statement: prepared, bound, announced, and run.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow_flight::FlightData;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tonic::Status;

use super::client::Client;
use super::handles::{Kind, Prepared, Ticket};
use super::params::Sql;
use super::scope::{Planned, Scope};
use super::status::{Result, engine, invalid};
use super::{HANDLE_BYTES, Server, options, own, wire};

/// The ticket of a statement that gives no rows, and has run already.
const DONE: &[u8] = b"done";
/// How many messages a query may be ahead of its reader.
const AHEAD: usize = 4;

/// One call of an admitted client.
#[derive(Clone)]
pub struct Call {
    pub server: Arc<Server>,
    pub client: Arc<Client>,
}

impl Call {
    /// Runs work in a lane and logs it, unless it succeeds with no count of rows, having only planned.
    pub async fn run<T, F>(&self, sql: &str, work: impl FnOnce(Scope) -> F + Send + 'static) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<(T, Option<usize>)>> + Send + 'static,
    {
        self.run_until(sql, std::future::pending(), work).await
    }

    async fn run_until<T, F>(
        &self,
        sql: &str,
        cancelled: impl Future<Output = Status>,
        work: impl FnOnce(Scope) -> F + Send + 'static,
    ) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<(T, Option<usize>)>> + Send + 'static,
    {
        let (mut entry, Self { server, client }) = (self.server.log.entry(&self.client, sql), self.clone());
        let most = server.limits.max_sql_length;
        let work = |monitor| async move { work(Scope::new(server, client, &monitor).await?).await };
        let outcome = match sql.len() {
            length if length > most => Err(invalid(format!(
                "the statement is {length} bytes long, and this server's limit is {most} (--max-sql-length)"
            ))),
            _ => tokio::select! {
                outcome = self.server.lanes.run(&mut entry, work) => outcome,
                status = cancelled => Err(status),
            },
        };
        entry.outcome = outcome.as_ref().map(|(_, rows)| *rows).map_err(Clone::clone);
        outcome.map(|(value, _)| value)
    }

    fn charge(&self, sql: &Sql, result: &Schema) -> Result<MemoryReservation> {
        let state = self.client.state();
        if state.prepared.bytes() + state.tickets.bytes() > HANDLE_BYTES / 4 {
            return Err(Status::resource_exhausted(format!(
                "this connection's open statements and their parameters take more than {} MiB; close some",
                (HANDLE_BYTES / 4) >> 20
            )));
        }
        let memory = MemoryConsumer::new("a handle").register(&self.server.handle_memory);
        memory.try_grow(sql.bytes() + result.fields().size()).map_err(|_| {
            Status::resource_exhausted("the server has no memory for more open statements; close some")
        })?;
        Ok(memory)
    }

    /// The schemas of the result and of the parameters. Nothing runs.
    pub async fn describe(&self, sql: Sql) -> Result<(SchemaRef, Schema)> {
        self.run(&sql.text.clone(), |mut scope| async move { Ok((scope.describe(&sql).await?, None)) }).await
    }

    pub async fn prepare(&self, sql: Sql) -> Result<(Vec<u8>, SchemaRef, Schema)> {
        let (result, parameters) = self.describe(sql.clone()).await?;
        let (memory, most) = (self.charge(&sql, &result)?, self.server.limits.max_handles);
        let prepared = Prepared { sql, result: Arc::clone(&result) };
        Ok((self.client.state().prepared.insert(prepared, memory, most)?, result, parameters))
    }

    pub fn prepared(&self, handle: &[u8]) -> Result<Prepared> {
        self.client.state().prepared.get(handle).cloned()
    }

    /// The schema that a prepared statement would announce now.
    pub async fn result_of(&self, Prepared { sql, result }: Prepared) -> Result<SchemaRef> {
        if !sql.is_bound() {
            return Ok(result);
        }
        self.run(&sql.text.clone(), |mut scope| async move {
            let planned = scope.plan(&sql).await?;
            Ok((named_like(scope.result(&planned)?, &sql, Some(&result)), None))
        })
        .await
    }

    pub fn bind(&self, handle: &[u8], batches: &[RecordBatch]) -> Result<()> {
        let prepared = self.prepared(handle)?;
        let sql = match rows(batches).collect::<Vec<_>>()[..] {
            [] => Sql::new(prepared.sql.text.to_string()),
            [(batch, row)] => prepared.sql.bind(batch, row)?,
            ref rows => {
                return Err(invalid(format!("a query takes one row of parameters, not {}", rows.len())));
            }
        };
        let memory = self.charge(&sql, &prepared.result)?;
        self.client.state().prepared.replace(handle, Prepared { sql, ..prepared }, memory)
    }

    /// Gives a query's ticket and schema. Any other statement runs now, as its client may never read on.
    pub async fn announce(&self, sql: Sql, prepared: Option<SchemaRef>) -> Result<(Vec<u8>, SchemaRef)> {
        let bound = sql.clone();
        let result = self.run(&sql.text, |mut scope| async move {
            match scope.plan(&bound).await? {
                query @ Planned::Query(_) => Ok((Some(scope.result(&query)?), None)),
                other => Ok((None, Some(carry_out(&scope, other).await?))),
            }
        });
        let Some(result) = result.await? else { return Ok((DONE.to_vec(), Arc::new(Schema::empty()))) };
        let result = named_like(result, &sql, prepared.as_deref());
        let (memory, most) = (self.charge(&sql, &result)?, self.server.limits.max_handles);
        let ticket = Ticket { sql, result: Arc::clone(&result), is_taken: false, cancel: Arc::default() };
        Ok((self.client.state().tickets.insert(ticket, memory, most)?, result))
    }

    /// Runs a statement for its effect, once for each row of parameters, and counts the rows it made.
    pub async fn update(&self, sql: Sql, batches: Vec<RecordBatch>) -> Result<usize> {
        let mut total = 0;
        let runs: Vec<(&RecordBatch, usize)> = rows(&batches).collect();
        for at in 0..runs.len().max(1) {
            let bound = runs.get(at).map_or_else(|| Ok(sql.clone()), |(batch, row)| sql.bind(batch, *row))?;
            let count = self.run(&sql.text, |mut scope| async move {
                let planned = scope.plan(&bound).await?;
                let rows = carry_out(&scope, planned).await?;
                Ok((rows, Some(rows)))
            });
            total += count.await?;
        }
        Ok(total)
    }

    /// Runs a ticket's query, for as long as the stream is held and no faster than it is read.
    pub fn fetch(&self, handle: Vec<u8>) -> Result<BoxStream<'static, Result<FlightData>>> {
        if handle == DONE {
            return Ok(wire::encode(Arc::new(Schema::empty()), stream::empty()).boxed());
        }
        let Ticket { sql, result, cancel, .. } = match self.client.state().tickets.get(&handle)? {
            ticket if ticket.is_taken => return Err(Status::not_found(Ticket::MISSING)),
            ticket => {
                ticket.is_taken = true;
                ticket.clone()
            }
        };
        let (sender, mut receiver) = tokio::sync::mpsc::channel(AHEAD);
        let call = self.clone();
        // A stream is not polled while its reader lags, so the limits are kept by another task.
        let supervisor = tokio::spawn(async move {
            let reader = sender.clone();
            let cancelled = async {
                tokio::select! {
                    () = cancel.notified() => Status::cancelled("the query was cancelled"),
                    () = reader.closed() => Status::cancelled("the client went away"),
                }
            };
            let text = Arc::clone(&sql.text);
            let work = |scope| async move { Ok(((), Some(send(scope, &sql, result, sender).await?))) };
            let outcome = call.run_until(&text, cancelled, work).await;
            call.client.state().tickets.remove(&handle);
            outcome
        });
        // A result that was cut short must not look whole, nor its error wait for work that is slow to stop.
        let mut supervisor = Some(supervisor);
        Ok(stream::poll_fn(move |task| {
            use std::task::Poll::{Pending, Ready};
            if let Ready(Some(message)) = receiver.poll_recv(task) {
                return Ready(Some(Ok(message)));
            }
            let Some(running) = &mut supervisor else { return Ready(receiver.try_recv().ok().map(Ok)) };
            let Ready(outcome) = running.poll_unpin(task) else { return Pending };
            supervisor = None;
            match outcome.unwrap_or_else(|error| Err(Status::internal(error.to_string()))) {
                Ok(()) => Ready(receiver.try_recv().ok().map(Ok)),
                Err(status) => Ready(Some(Err(status))),
            }
        })
        .boxed())
    }

    /// False if there is no such ticket.
    pub fn cancel(&self, handle: &[u8]) -> bool {
        self.client.state().tickets.remove(handle).inspect(|ticket| ticket.cancel.notify_one()).is_some()
    }
}

fn rows(batches: &[RecordBatch]) -> impl Iterator<Item = (&RecordBatch, usize)> {
    batches.iter().flat_map(|batch| (0..batch.num_rows()).map(move |row| (batch, row)))
}

/// A column without an alias is named after its expression, and that name must not change with the values.
fn named_like(result: SchemaRef, sql: &Sql, prepared: Option<&Schema>) -> SchemaRef {
    let Some(prepared) = prepared.filter(|it| sql.is_bound() && it.fields().len() == result.fields().len())
    else {
        return result;
    };
    let fields = result.fields().iter().zip(prepared.fields()).map(|(field, before)| {
        let name = if before.name().contains('$') { before.name() } else { field.name() };
        Field::new(name, field.data_type().clone(), true)
    });
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

async fn carry_out(scope: &Scope, planned: Planned) -> Result<usize> {
    match planned {
        Planned::Query(plan) => {
            let count = |rows, batch: RecordBatch| async move { Ok(rows + batch.num_rows()) };
            scope.execute(plan).await?.try_fold(0, count).await.map_err(engine)
        }
        Planned::Definition(definition, tree) => own::define(scope, definition, tree).await,
        Planned::TimeZone(zone) => {
            options::check_zone(&zone)?;
            scope.client.state().options.time_zone = Some(zone);
            Ok(0)
        }
    }
}

async fn send(
    mut scope: Scope,
    sql: &Sql,
    announced: SchemaRef,
    sender: tokio::sync::mpsc::Sender<FlightData>,
) -> Result<usize> {
    let changed = || Status::aborted("a table changed its columns after the query was planned; run it again");
    let Planned::Query(plan) = scope.plan(sql).await? else { return Err(changed()) };
    let plan = scope.analyse(plan)?;
    if named_like(wire::schema(plan.schema().as_arrow()), sql, Some(&announced)) != announced {
        return Err(changed());
    }
    let (rows, schema) = (Arc::new(AtomicUsize::new(0)), Arc::clone(&announced));
    let counter = Arc::clone(&rows);
    let batches = scope.execute(plan).await?.map_err(engine).map_ok(move |batch| {
        counter.fetch_add(batch.num_rows(), Ordering::Relaxed);
        wire::convert(batch, Arc::clone(&schema))
    });
    let mut messages = wire::encode(announced, batches.try_flatten()).boxed();
    while let Some(message) = messages.try_next().await? {
        sender.send(message).await.map_err(|_| Status::cancelled("the client went away"))?;
    }
    Ok(rows.load(Ordering::Relaxed))
}
