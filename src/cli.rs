//! The command line.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::output::Format;

const EXAMPLES: &str = "\
Examples:
  fleetlife demo .                                     write a sample fleet and its report job
  fleetlife -d fleet                                   open the shell on a folder of tables
  fleetlife -t lives=lives.parquet -c 'SELECT weibull_fit(duration, failed) FROM lives'
  fleetlife -d data -f job.sql --param farm=north --format csv > result.csv";

/// Reliability and remaining-life models as SQL functions.
///
/// Without -c or -f it reads SQL from standard input, or opens a shell if that is a terminal.
#[derive(Debug, Parser)]
#[command(version, after_help = EXAMPLES, args_conflicts_with_subcommands = true)]
pub struct Cli {
    #[command(subcommand)]
    pub subcommand: Option<Command>,

    /// Run this SQL and exit. Several -c and -f run in the order given
    #[arg(short, long, value_name = "SQL", allow_hyphen_values = true)]
    command: Vec<String>,

    /// Run the SQL in this file and exit; - is standard input
    #[arg(short, long, value_name = "FILE")]
    file: Vec<PathBuf>,

    /// Go on after a statement that fails. The exit status is still 1
    #[arg(long)]
    pub keep_going: bool,

    /// How to print results
    #[arg(long, value_enum, default_value_t = Format::Table)]
    pub format: Format,

    #[command(flatten)]
    pub session: SessionArgs,

    /// Every -c and -f, in the order given.
    #[arg(skip)]
    pub scripts: Vec<Script>,
}

// A command that runs SQL flattens `SessionArgs` into its own options.
#[derive(Debug, Subcommand)]
pub enum Command {
    /// Run a job of SQL and write a page of its tables and charts
    Report(Box<crate::report::ReportArgs>),
    /// Turn exports of any kind into one sorted Parquet file
    Import(Box<crate::import::command::ImportArgs>),
    /// Serve the tables, views and functions to BI tools and notebooks, over Flight SQL
    #[command(after_help = crate::serve::args::EXAMPLES)]
    Serve(Box<crate::serve::args::ServeArgs>),
    /// Start the scheduler or an executor of a cluster
    #[command(subcommand)]
    Cluster(crate::cluster::Role),
    /// Write a sample fleet and its report job to a folder
    Demo(crate::demo::DemoArgs),
    /// Print the script that completes commands and options in a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Debug, Clone)]
pub enum Script {
    Text(String),
    File(PathBuf),
}

// The options of every command that runs SQL.
#[derive(Debug, Clone, Default, Args)]
pub struct SessionArgs {
    /// A table from a file, a folder, a glob or an s3:// URL; folders named key=value become columns
    #[arg(short, long = "table", value_name = "NAME=PATH", value_parser = assignment)]
    pub tables: Vec<(String, String)>,

    /// A folder in which each file or subfolder is a table
    #[arg(short, long, value_name = "DIR")]
    pub data: Vec<PathBuf>,

    /// Run the SQL in this file first, printing no results
    #[arg(long, value_name = "FILE")]
    pub init: Vec<PathBuf>,

    /// The value of $NAME in the SQL: a number, true, false, or else text
    #[arg(long = "param", value_name = "NAME=VALUE", value_parser = assignment)]
    pub params: Vec<(String, String)>,

    /// How many threads compute [default: all cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,

    /// The most memory that a query may hold, such as 512M or 4G
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub memory_limit: Option<usize>,

    /// Run the queries on the cluster that has this scheduler
    #[arg(long, value_name = "HOST:PORT")]
    pub cluster: Option<crate::cluster::Address>,

    #[command(flatten)]
    pub read: crate::import::ReadOptions,
}

impl Cli {
    /// Exits with status 2 on wrong usage.
    pub fn from_command_line() -> Self {
        let matches = Self::command().get_matches();
        let mut cli = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        let places = |id: &str| matches.indices_of(id).into_iter().flatten();
        let texts = places("command").zip(cli.command.drain(..).map(Script::Text));
        let mut scripts: Vec<_> =
            texts.chain(places("file").zip(cli.file.drain(..).map(Script::File))).collect();
        scripts.sort_by_key(|(place, _)| *place);
        cli.scripts = scripts.into_iter().map(|(_, script)| script).collect();
        cli
    }

    /// The options of the chosen command, if it runs SQL.
    pub fn session(&self) -> Option<&SessionArgs> {
        match &self.subcommand {
            None => Some(&self.session),
            Some(Command::Report(args)) => Some(&args.session),
            Some(Command::Serve(args)) => Some(&args.session),
            Some(_) => None,
        }
    }

    /// How many threads the chosen command computes with.
    pub fn threads(&self) -> usize {
        match &self.subcommand {
            Some(Command::Import(args)) => args.threads(),
            Some(Command::Cluster(crate::cluster::Role::Executor(args))) => threads(args.threads),
            _ => threads(self.session().and_then(|session| session.threads)),
        }
    }
}

impl SessionArgs {
    pub fn threads(&self) -> usize {
        threads(self.threads)
    }
}

pub fn completions(shell: clap_complete::Shell) -> Vec<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "fleetlife", &mut script);
    script
}

/// All cores, unless a number is given.
pub fn threads(given: Option<u16>) -> usize {
    given.map_or_else(|| std::thread::available_parallelism().map_or(1, NonZeroUsize::get), usize::from)
}

fn assignment(text: &str) -> Result<(String, String), String> {
    match text.split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok((name.to_owned(), value.to_owned())),
        _ => Err("write a name, then =, then the value".to_owned()),
    }
}

/// Bytes, with units that are powers of 1024.
pub fn size(text: &str) -> Result<usize, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_ascii_lowercase();
    let unit = unit.strip_suffix("ib").or_else(|| unit.strip_suffix('b')).unwrap_or(&unit);
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == unit);
    let bytes = number
        .trim()
        .parse::<f64>()
        .ok()
        .zip(power)
        .map(|(number, power)| number * 1024f64.powi(power as i32));
    bytes
        .filter(|&bytes| bytes >= 1.0)
        .map(|bytes| bytes as usize)
        .ok_or_else(|| "write a size such as 512M or 4G".to_owned())
}
