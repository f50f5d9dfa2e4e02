//! Runs SQL from the command line, from files, and at the prompt.

mod commands;
mod editor;
mod repl;
mod statement;

use std::io::IsTerminal;

use crate::cli::{Cli, Script};
use crate::error::{Error, Result};
use crate::output::{Format, note};
use crate::session::{Session, script};

struct Shell {
    session: Session,
    format: Format,
    /// A table shows no more rows than this.
    most_rows: usize,
    shows_timing: bool,
    is_interactive: bool,
    is_remote: bool,
}

pub async fn run(mut cli: Cli) -> Result<()> {
    let session = Session::open(&cli.session).await?;
    let shell = Shell {
        session,
        format: cli.format,
        most_rows: usize::MAX,
        shows_timing: false,
        is_interactive: false,
        is_remote: cli.session.cluster.is_some(),
    };
    if cli.scripts.is_empty() {
        if std::io::stdin().is_terminal() {
            return repl::run(shell).await;
        }
        cli.scripts.push(Script::File("-".into()));
    }
    let (mut shell, mut outcome) = (shell, Ok(()));
    let mut settle = |result: Result<()>| match result {
        Err(Error::Message(message)) if cli.keep_going => {
            note(format_args!("error: {message}"));
            outcome = Err(Error::Reported);
            Ok(())
        }
        other => other,
    };
    for script in &cli.scripts {
        let statements = match script {
            Script::Text(text) if text.trim_start().starts_with('\\') => {
                shell.command(text).await.map(|_| Vec::new())
            }
            Script::Text(text) => script::split(text),
            Script::File(path) => script::read(path),
        };
        for statement in statements.or_else(|error| settle(Err(error)).map(|()| Vec::new()))? {
            settle(shell.run_all(vec![statement]).await)?;
        }
    }
    outcome
}
