//! The `fleetlife` command.

mod cli;
mod cluster;
mod demo;
mod error;
mod import;
mod output;
mod report;
mod s3;
mod serve;
mod session;
mod shell;

use std::io::Write;
use std::process::ExitCode;
use std::sync::{Mutex, MutexGuard, PoisonError};

use cli::{Cli, Command};
use error::{Error, Result};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Planning recurses over a statement. This is ample for the deepest one that the session accepts.
const STACK_BYTES: usize = 256 << 20;

/// A panic in one query must not stop the next.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn main() -> ExitCode {
    let cli = Cli::from_command_line();
    session::damage::hush_panics();
    let outcome =
        std::thread::Builder::new().stack_size(STACK_BYTES).spawn(|| run(cli)).map(|thread| thread.join());
    match outcome
        .map_err(Error::from)
        .and_then(|joined| joined.unwrap_or_else(|_| Err(Error::new("internal error"))))
    {
        // Whoever reads the output has seen enough.
        Ok(()) | Err(Error::ClosedPipe) => ExitCode::SUCCESS,
        Err(Error::Reported) => ExitCode::FAILURE,
        Err(error) => {
            output::note(format_args!("error: {error}"));
            ExitCode::FAILURE
        }
    }
}

fn run(cli: Cli) -> Result<()> {
    let threads = cli.threads();
    rayon::ThreadPoolBuilder::new().num_threads(threads).build_global().map_err(Error::new)?;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(dispatch(cli));
    runtime.block_on(cluster::finish());
    // A cancelled query may still be winding down.
    runtime.shutdown_background();
    outcome
}

async fn dispatch(mut cli: Cli) -> Result<()> {
    if let Some(address) = cli.session().and_then(|session| session.cluster.as_ref()) {
        cluster::check(address).await?;
    }
    match cli.subcommand.take() {
        None => shell::run(cli).await,
        Some(Command::Report(args)) => report::run(*args).await,
        Some(Command::Import(args)) => import::command::run(*args).await,
        Some(Command::Serve(args)) => serve::run(*args).await,
        Some(Command::Cluster(role)) => cluster::run(role).await,
        Some(Command::Demo(args)) => demo::run(&args),
        Some(Command::Completions { shell }) => Ok(std::io::stdout().write_all(&cli::completions(shell))?),
    }
}
