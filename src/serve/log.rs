//! One JSON object a line on standard error.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use datafusion::arrow::temporal_conversions::timestamp_ms_to_datetime;
use fleetlife_udfs::Monitor;
use serde_json::{Value, json};
use tonic::{Code, Status};

use super::auth::Token;
use super::client::Client;
use super::status::abridge;

/// If the log's reader falls this many lines behind, later ones are counted and dropped.
const BACKLOG: usize = 4096;
const MAX_TEXT: usize = 2000;

#[derive(Clone)]
pub struct Log {
    lines: SyncSender<String>,
    counts: Arc<Counts>,
    token: Option<Token>,
}

#[derive(Default)]
struct Counts {
    waiting: AtomicUsize,
    dropped: AtomicUsize,
}

impl Log {
    /// Lines are written by another thread, so that a slow reader stalls no query.
    pub fn new(token: Option<Token>) -> Self {
        let (lines, queue) = sync_channel::<String>(BACKLOG);
        let log = Self { lines, counts: Arc::default(), token };
        let counts = Arc::clone(&log.counts);
        std::thread::spawn(move || {
            for line in queue {
                crate::output::note(line);
                counts.waiting.fetch_sub(1, Ordering::Relaxed);
            }
        });
        log
    }

    /// A text from a client or about it, without the token, and of a bounded length.
    pub fn text(&self, text: &str) -> String {
        match &self.token {
            Some(token) => abridge(&text.replace(token.secret(), "<token>"), MAX_TEXT),
            None => abridge(text, MAX_TEXT),
        }
    }

    /// Fields that are null are left out.
    pub fn event(&self, event: &str, fields: &[(&str, Value)]) {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let time = timestamp_ms_to_datetime(now.as_millis() as i64).unwrap_or_default();
        let mut line = format!(r#"{{"time":"{}","event":"{event}""#, time.format("%FT%T%.3fZ"));
        let dropped = self.counts.dropped.swap(0, Ordering::Relaxed);
        let lost = ("dropped_lines", json!((dropped > 0).then_some(dropped)));
        for (name, value) in fields.iter().chain([&lost]).filter(|(_, value)| !value.is_null()) {
            line += &format!(r#","{name}":{value}"#);
        }
        self.counts.waiting.fetch_add(1, Ordering::Relaxed);
        if self.lines.try_send(line + "}").is_err() {
            self.counts.waiting.fetch_sub(1, Ordering::Relaxed);
            self.counts.dropped.fetch_add(dropped + 1, Ordering::Relaxed);
        }
    }

    pub fn refusal(&self, client: &Client, status: &Status) {
        let (peer, code) = (json!(client.peer.to_string()), json!(code_name(status.code())));
        self.event("refused", &[("session", json!(client.number)), ("peer", peer), ("status", code)]);
    }

    pub fn entry(&self, client: &Client, sql: &str) -> Entry {
        let fields = vec![
            ("session", json!(client.number)),
            ("peer", json!(client.peer.to_string())),
            ("sql", json!(self.text(sql))),
        ];
        let outcome = Err(Status::cancelled("the client went away"));
        Entry { log: self.clone(), fields, started: Instant::now(), outcome, monitor: None }
    }

    pub async fn flush(&self) {
        let started = Instant::now();
        while self.counts.waiting.load(Ordering::Relaxed) > 0 && started.elapsed() < Duration::from_secs(1) {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }
}

/// The line of one query. It is written on drop, so a query that is abandoned has one too.
pub struct Entry {
    log: Log,
    fields: Vec<(&'static str, Value)>,
    started: Instant,
    /// The rows, or `None` for a statement that has only been planned, and so gets no line yet.
    pub outcome: Result<Option<usize>, Status>,
    pub monitor: Option<Monitor>,
}

impl Drop for Entry {
    fn drop(&mut self) {
        let (code, rows, error) = match &self.outcome {
            Ok(None) => return,
            Ok(rows) => (Code::Ok, *rows, None),
            Err(status) => (status.code(), None, Some(self.log.text(status.message()))),
        };
        let warnings = self.monitor.iter().flat_map(Monitor::take_warnings);
        let warnings: Vec<String> = warnings.map(|warning| self.log.text(&warning)).collect();
        self.fields.extend([
            ("status", json!(code_name(code))),
            ("rows", json!(rows)),
            ("ms", json!(self.started.elapsed().as_micros() as f64 / 1000.0)),
            ("error", json!(error)),
            ("warnings", json!((!warnings.is_empty()).then_some(warnings))),
        ]);
        self.log.event("query", &self.fields);
    }
}

/// As gRPC spells it: `INVALID_ARGUMENT`.
fn code_name(code: Code) -> String {
    let name = format!("{code:?}");
    let letters = name.char_indices().flat_map(|(at, c)| {
        (at > 0 && c.is_uppercase()).then_some('_').into_iter().chain([c.to_ascii_uppercase()])
    });
    letters.collect()
}
