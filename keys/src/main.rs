//! `sealstore-keys`: creates, rotates and inspects key rings.

mod blobs;
mod change;
mod cli;
mod nodes;
mod output;
mod report;
mod reseal;
mod session;
mod source;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use cli::{Cli, Command};
use output::Output;
use source::Source;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    let cli = Cli::parse();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let outcome = runtime.map_err(Into::into).and_then(|runtime| runtime.block_on(run(cli)));
    match outcome.and_then(Output::print) {
        Ok(status) => status,
        Err(error) => {
            _ = writeln!(io::stderr(), "sealstore-keys: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(cli: Cli) -> Result<Output> {
    let source = || Source::new(&cli.source, false);
    let app = cli.source.app.as_deref();
    match cli.command {
        Command::Init { from, mode } => {
            change::init(&Source::new(&cli.source, !mode.dry_run).await?, from, mode).await
        }
        Command::Nodes { json } => nodes::list(&cli.source, json).await,
        Command::Rewrap(mode) => change::rewrap(&source().await?, mode).await,
        Command::Rotate(options) => change::rotate(&source().await?, &options).await,
        Command::Revoke { id, mode } => change::revoke(&source().await?, id, mode).await,
        Command::Reseal { records, contexts } => reseal::run(&cli.source, records, &contexts).await,
        Command::Prune { retain, mode } => change::prune(&source().await?, retain, mode).await,
        Command::List { json } => Ok(report::list(&source().await?.load().await?, json)),
        Command::Check(options) => report::check(&source().await?, &options).await,
        Command::Seal { purpose, ttl } => {
            blobs::seal(&source().await?.sealer(app).await?, &purpose, ttl)
        }
        Command::Open { purpose, lifetime } => {
            blobs::open(&source().await?, app, &purpose, lifetime.max_lifetime).await
        }
        Command::Inspect { cookie, purpose, lifetime } => {
            blobs::inspect(&source().await?, app, cookie, purpose, lifetime.max_lifetime).await
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "sealstore-keys", &mut script);
            Ok(Output::bytes(script))
        }
    }
}
