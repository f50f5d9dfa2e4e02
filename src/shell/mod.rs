//! Runs SQL from the command line, from files, and at the prompt.

mod commands;
mod editor;
mod repl;
mod statement;

use std::io::IsTerminal;

use crate::cli::{Cli, Script};
use crate::error::Result;
use crate::output::Format;
use crate::session::{Session, script};

struct Shell {
    session: Session,
    format: Format,
    /// A table shows no more rows than this.
    most_rows: usize,
    shows_timing: bool,
    is_interactive: bool,
}

pub async fn run(mut cli: Cli) -> Result<()> {
    let session = Session::open(&cli.session).await?;
    let shell = Shell {
        session,
        format: cli.format,
        most_rows: usize::MAX,
        shows_timing: false,
        is_interactive: false,
    };
    if cli.scripts.is_empty() {
        if std::io::stdin().is_terminal() {
            return repl::run(shell).await;
        }
        cli.scripts.push(Script::File("-".into()));
    }
    let mut shell = shell;
    for script in &cli.scripts {
        match script {
            Script::Text(text) if text.trim_start().starts_with('\\') => drop(shell.command(text).await?),
            Script::Text(text) => shell.run_all(script::split(text)?).await?,
            Script::File(path) => shell.run_all(script::read(path)?).await?,
        }
    }
    Ok(())
}
