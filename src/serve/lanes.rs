//! Runs each query on threads of its own, within the limits of time and number.
//!
//! Neither tokio nor rayon takes a thread back from work that keeps it. With no queue in common, the
//! operating system shares out the cores, so a long fit slows a small query but never holds it up.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fleetlife_udfs::Monitor;
use fleetlife_udfs::internal::Hosted;
use futures::FutureExt;
use rayon::{ThreadPool, ThreadPoolBuilder};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, broadcast};
use tokio::task::AbortHandle;
use tonic::Status;

use super::args::Limits;
use super::log::Entry;
use super::status::{Result, bounded};
use crate::lock;

/// How long a query waits for a free lane before it is refused.
const PATIENCE: Duration = Duration::from_secs(1);
/// A query this young is not what has used up the memory.
const INNOCENT: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy)]
pub enum Stop {
    OutOfMemory,
    Shutdown,
}

pub struct Lanes {
    permits: Arc<Semaphore>,
    most: usize,
    free: Mutex<Free>,
    threads: usize,
    timeout: Duration,
    caps: Vec<(String, u64)>,
    stops: broadcast::Sender<Stop>,
}

/// Lanes are made when first needed, and the earliest free one is always taken.
#[derive(Default)]
struct Free {
    lanes: BTreeMap<usize, Lane>,
    made: usize,
}

struct Lane {
    runtime: Option<Runtime>,
    pool: Arc<ThreadPool>,
}

impl Lane {
    fn new(threads: usize) -> std::io::Result<Self> {
        let pool = ThreadPoolBuilder::new().num_threads(threads).build().map_err(std::io::Error::other)?;
        let mut runtime = Builder::new_multi_thread();
        runtime.worker_threads(threads).thread_stack_size(crate::STACK_BYTES).enable_all();
        Ok(Self { runtime: Some(runtime.build()?), pool: Arc::new(pool) })
    }

    fn is_busy(&self) -> bool {
        self.runtime.as_ref().is_some_and(|runtime| runtime.metrics().num_alive_tasks() > 0)
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        // A plain drop blocks, which is not allowed on the thread of another runtime.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// A lane in use. Dropping it stops the query.
struct Lease {
    lanes: Arc<Lanes>,
    held: Option<(usize, Lane, OwnedSemaphorePermit)>,
    monitor: Monitor,
    task: AbortHandle,
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.monitor.cancel();
        self.task.abort();
        let (lanes, Some((rank, lane, permit))) = (Arc::clone(&self.lanes), self.held.take()) else { return };
        // Work that has not stopped yet still counts against the limit.
        tokio::spawn(async move {
            let mut pause = Duration::from_millis(1);
            while lane.is_busy() {
                tokio::time::sleep(pause).await;
                pause = (2 * pause).min(Duration::from_millis(50));
            }
            lock(&lanes.free).lanes.insert(rank, lane);
            drop(permit);
        });
    }
}

impl Lanes {
    pub fn new(limits: &Limits, threads: usize) -> Self {
        Self {
            permits: Arc::new(Semaphore::new(limits.max_queries)),
            most: limits.max_queries,
            free: Mutex::default(),
            threads,
            timeout: limits.query_timeout,
            caps: limits.option_caps(),
            stops: broadcast::channel(16).0,
        }
    }

    pub fn stop(&self, reason: Stop) {
        self.stops.send(reason).ok();
    }

    /// Waits for the running queries to end.
    pub async fn idle(&self) {
        while self.permits.available_permits() < self.most {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    async fn take(&self) -> Result<(usize, Lane, OwnedSemaphorePermit)> {
        let Ok(Ok(permit)) = tokio::time::timeout(PATIENCE, Arc::clone(&self.permits).acquire_owned()).await
        else {
            return Err(Status::resource_exhausted(format!(
                "the server is running as many queries as it may, {} (--max-queries); try again shortly",
                self.most
            )));
        };
        let mut free = lock(&self.free);
        if let Some((rank, lane)) = free.lanes.pop_first() {
            return Ok((rank, lane, permit));
        }
        free.made += 1;
        // A late lane is used only while the earlier ones are busy, so it could not have every core.
        let threads = (4 * self.threads / free.made).max(2).min(self.threads);
        let lane = Lane::new(threads).map_err(|error| {
            Status::resource_exhausted(format!("the server cannot start a thread: {error}"))
        })?;
        Ok((free.made, lane, permit))
    }

    /// Runs `work` until it ends, is out of time, or this future is dropped.
    pub async fn run<T, F>(self: &Arc<Self>, entry: &mut Entry, work: impl FnOnce(Monitor) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (rank, lane, permit) = self.take().await?;
        let monitor = Monitor::confined(Arc::clone(&lane.pool), self.caps.clone());
        entry.monitor = Some(monitor.clone());
        let runtime = lane.runtime.as_ref().ok_or_else(|| Status::internal("the lane has no runtime"))?;
        let task = runtime.spawn(work(monitor.clone()).boxed());
        let held = Some((rank, lane, permit));
        let _lease = Lease { lanes: Arc::clone(self), held, monitor, task: task.abort_handle() };
        tokio::select! {
            joined = task => joined
                .unwrap_or_else(|error| Err(Status::internal(format!("internal error: {error}"))))
                .map_err(bounded),
            () = tokio::time::sleep(self.timeout) => Err(Status::deadline_exceeded(format!(
                "the query took longer than this server's limit of {} s (--query-timeout)",
                self.timeout.as_secs_f64()
            ))),
            status = self.stopped() => Err(status),
        }
    }

    async fn stopped(&self) -> Status {
        let (started, mut stops) = (Instant::now(), self.stops.subscribe());
        loop {
            match stops.recv().await {
                Ok(Stop::Shutdown) => return Status::unavailable("the server is shutting down"),
                Ok(Stop::OutOfMemory) if started.elapsed() > INNOCENT => {
                    return Status::resource_exhausted(
                        "the server's memory went far past --memory-limit, so it stopped its running queries",
                    );
                }
                _ => {}
            }
        }
    }
}
