//! A scheduler and two executors as real processes on loopback, against the embedded engine.

mod faults;
mod same_results;

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use super::support::{BINARY, Outcome, run};

/// It ends with the test, whether that passes or not.
struct Process(Child);

impl Process {
    /// Returns once the process has said `ready`, with the rest of that line.
    fn start(args: &[&str], ready: &str) -> (Self, String) {
        let mut process = Self(Command::new(BINARY).args(args).stderr(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(process.0.stderr.take().unwrap()).lines().map_while(Result::ok);
        let mut said = String::new();
        let rest = lines.find_map(|line| {
            said += &line;
            line.strip_prefix(ready).map(str::to_owned)
        });
        std::thread::spawn(move || lines.for_each(drop));
        (process, rest.unwrap_or_else(|| panic!("{args:?} did not start: {said}")))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

struct Cluster {
    executors: Vec<Process>,
    scheduler: Option<Process>,
    address: String,
    folder: tempfile::TempDir,
}

impl Cluster {
    fn start(executors: usize, args: &[&str]) -> Self {
        let (scheduler, address) =
            Process::start(&["cluster", "scheduler", "--port", "0"], "The scheduler listens on ");
        let folder = tempfile::tempdir().unwrap();
        let mut cluster = Self { executors: Vec::new(), scheduler: Some(scheduler), address, folder };
        (0..executors).for_each(|_| cluster.add_executor(args));
        cluster
    }

    fn add_executor(&mut self, args: &[&str]) {
        let folder = self.path("");
        let own =
            ["cluster", "executor", "--scheduler", &self.address, "--threads", "2", "--work-dir", &folder];
        self.executors.push(Process::start(&[&own, args].concat(), "The executor works for ").0);
    }

    fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().to_owned()
    }

    fn run(&self, args: &[&str]) -> Outcome {
        run(&[args, &["--cluster", &self.address]].concat())
    }
}
