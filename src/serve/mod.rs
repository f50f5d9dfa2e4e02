//! `fleetlife serve`: the session's tables, views and functions over Flight SQL.

pub mod args;
mod auth;
mod banner;
mod catalog;
mod client;
mod connection;
mod flight;
mod guard;
mod handles;
mod info;
mod lanes;
mod log;
mod memory;
mod metadata;
mod options;
mod own;
mod params;
mod scope;
mod statements;
mod status;
mod wire;

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use arrow_flight::flight_service_server::FlightServiceServer;
use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryPool};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;
use tonic::service::interceptor::InterceptedService;
use tonic::{Request, Status};
use tonic_health::ServingStatus;

#[cfg(feature = "cluster")]
pub use self::memory::bound_functions;
use crate::error::{Error, Result};
use crate::session::Session;
use args::{Limits, ServeArgs};
use auth::Token;
use catalog::Catalog;
use flight::Flight;
use info::Info;
use lanes::{Lanes, Stop};
use log::Log;

/// How long running queries may go on after a signal to stop.
const GRACE: Duration = Duration::from_secs(3);
/// The statements and parameters that all handles together may hold. One connection may hold a quarter.
const HANDLE_BYTES: usize = 256 << 20;
const SERVICES: [&str; 2] = ["", "arrow.flight.protocol.FlightService"];

pub struct Server {
    limits: Limits,
    token: Option<Token>,
    log: Log,
    info: Info,
    catalog: Catalog,
    /// What each statement starts from. It never has a table, nor a way to open a file.
    base: Session,
    lanes: Arc<Lanes>,
    seats: Arc<Semaphore>,
    /// The share of the memory limit that clients' tables may take, so that queries keep some.
    kept_memory: Arc<dyn MemoryPool>,
    handle_memory: Arc<dyn MemoryPool>,
}

impl Server {
    /// Every Flight call passes here before its body is read.
    fn admit(&self, request: Request<()>) -> Result<Request<()>, Status> {
        let client = connection::client_of(&request)?;
        let admit = || {
            self.token.iter().try_for_each(|token| token.check(request.metadata()))?;
            let seat = &mut client.state().seat;
            if seat.is_none() {
                *seat = Some(Arc::clone(&self.seats).try_acquire_owned().map_err(|_| {
                    Status::resource_exhausted(format!(
                        "the server has as many sessions as it may, {} (--max-sessions); close a connection",
                        self.limits.max_sessions
                    ))
                })?);
            }
            Ok(())
        };
        admit().inspect_err(|status| self.log.refusal(&client, status))?;
        Ok(request)
    }
}

pub async fn run(args: ServeArgs) -> Result<()> {
    let token = Token::read(args.token_file.as_deref())?;
    let address = args.address(token.is_some())?;
    let mut transport = transport(&args)?;
    let (log, memory_limit) = (Log::new(token.clone()), args.memory_limit());
    let (catalog, operator) = Catalog::open(&args.session, memory_limit, log.clone()).await?;
    let base =
        Session::empty(&args.session, operator.context.copied_config(), operator.context.runtime_env())?;
    drop(operator);
    memory::bound_functions(&base.context, memory_limit);

    let signal = stop_signal()?;
    let listener = TcpListener::bind(address)
        .await
        .map_err(|error| Error::new(format!("cannot listen on {address}: {error}")))?;
    let address = listener.local_addr()?;
    let banner = banner::banner(&args, address, token.is_some(), catalog.last().tables.len());
    let lanes = Arc::new(Lanes::new(&args.limits, args.session.threads()));
    tokio::spawn(memory::watch(Arc::clone(&lanes), memory_limit));
    let most_bytes = args.limits.max_sql_length.saturating_add(params::MAX_BOUND_BYTES);
    let server = Arc::new(Server {
        info: Info::new(&args.limits, &base.context.state()).map_err(Error::new)?,
        seats: Arc::new(Semaphore::new(args.limits.max_sessions)),
        kept_memory: Arc::new(GreedyMemoryPool::new(memory_limit / 4 * 3)),
        handle_memory: Arc::new(GreedyMemoryPool::new(HANDLE_BYTES)),
        lanes: Arc::clone(&lanes),
        log: log.clone(),
        limits: args.limits,
        token,
        catalog,
        base,
    });

    let flight = FlightServiceServer::new(Flight(Arc::clone(&server))).max_decoding_message_size(most_bytes);
    let flight = InterceptedService::new(flight, move |request| server.admit(request));
    let (health, health_service) = tonic_health::server::health_reporter();
    for service in SERVICES {
        health.set_service_status(service, ServingStatus::Serving).await;
    }
    let (stop_accepting, stopped) = oneshot::channel::<()>();
    let router = transport.add_service(health_service).add_service(flight);
    let incoming = connection::incoming(listener);
    let mut serving =
        tokio::spawn(router.serve_with_incoming_shutdown(incoming, async { drop(stopped.await) }));
    // A server needs no reader of its output.
    writeln!(std::io::stdout(), "{banner}").ok();
    log.event("start", &[("address", json!(address.to_string()))]);

    tokio::select! {
        () = signal => {}
        ended = &mut serving => return Err(Error::new(format!("the server stopped: {ended:?}"))),
    }
    for service in SERVICES {
        health.set_service_status(service, ServingStatus::NotServing).await;
    }
    drop(stop_accepting);
    timeout(GRACE, lanes.idle()).await.ok();
    lanes.stop(Stop::Shutdown);
    // Time for the last messages to leave. An idle client may never close its side.
    timeout(Duration::from_secs(1), serving).await.ok();
    log.event("stop", &[]);
    log.flush().await;
    Ok(())
}

fn transport(args: &ServeArgs) -> Result<tonic::transport::Server> {
    // Pings find a client that has vanished, and so free its tables and stop its fits.
    let transport = tonic::transport::Server::builder()
        .max_concurrent_streams(256)
        .http2_keepalive_interval(Some(Duration::from_secs(60)))
        .http2_keepalive_timeout(Some(Duration::from_secs(60)));
    let Some(tls) = args.tls()? else { return Ok(transport) };
    transport.tls_config(tls).map_err(|error| {
        let cause = std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string);
        Error::new(format!("--tls-cert and --tls-key must be a PEM certificate and its key: {cause}"))
    })
}

/// Listens from now on, not from the first poll.
#[cfg(unix)]
fn stop_signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
