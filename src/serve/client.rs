//! What the server remembers of one connection.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};

use datafusion::common::ResolvedTableReference;
use tokio::sync::OwnedSemaphorePermit;

use super::handles::{Handles, Prepared, Ticket};
use super::own::Own;
use crate::lock;

pub struct Client {
    pub number: u64,
    pub peer: SocketAddr,
    state: Mutex<State>,
}

#[derive(Default)]
pub struct State {
    /// Its place among `--max-sessions`, taken at its first accepted call.
    pub seat: Option<OwnedSemaphorePermit>,
    pub options: Options,
    pub own: BTreeMap<ResolvedTableReference, Arc<Own>>,
    pub prepared: Handles<Prepared>,
    pub tickets: Handles<Ticket>,
}

/// `None` is the server's default.
#[derive(Debug, Clone, Default)]
pub struct Options {
    pub catalog: Option<String>,
    pub schema: Option<String>,
    pub time_zone: Option<String>,
}

impl Client {
    pub fn new(number: u64, peer: SocketAddr) -> Self {
        Self { number, peer, state: Mutex::default() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}
