//! `sealstore-keys`: creates, rotates and inspects key rings.

mod blobs;
mod change;
mod cli;
mod cluster;
mod nodes;
mod output;
mod report;
mod reseal;
mod session;
mod sign_out;
mod source;
mod verdict;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};

use cli::{Cli, Command};
use output::Output;
use source::Source;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    let cli = Cli::parse();
    if cli.source.keys.is_some() && cli.source.store.is_some() && !cli.command.looks_at_nodes() {
        let why = "here '--keys <FILE>' cannot be used with '--store <URL>', as each names a ring";
        Cli::command().error(ErrorKind::ArgumentConflict, why).exit();
    }
    let quiet = cli.quiet;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let outcome = runtime.map_err(Into::into).and_then(|runtime| runtime.block_on(run(cli)));
    match outcome.and_then(|output| output.print(quiet)) {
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
            let source = Source::new(&cli.source, !mode.dry_run).await?;
            Ok(source.deliver(change::init(&source, from, mode).await?))
        }
        Command::Nodes { remove: Some(id), .. } => nodes::remove(&cli.source, &id).await,
        Command::Nodes { json, .. } => nodes::list(&cli.source, json).await,
        Command::Rewrap(mode) => change::rewrap(&source().await?, mode).await,
        Command::Rotate(options) => {
            on(source().await?, async |it| change::rotate(it, &options).await).await
        }
        Command::Revoke { id: Some(id), mode, .. } => {
            on(source().await?, async |it| change::revoke(it, id, mode).await).await
        }
        Command::Revoke { mode, .. } => {
            on(source().await?, async |it| change::revoke_all(it, mode).await).await
        }
        Command::Prune { retain, mode } => {
            on(source().await?, async |it| change::prune(it, retain, mode).await).await
        }
        Command::Sessions(options) => sign_out::list(&cli.source, &options).await,
        Command::Export { force } => report::export(&source().await?, force).await,
        Command::SignOut(options) => sign_out::run(&cli.source, &options).await,
        Command::Reseal { records, contexts } => reseal::run(&cli.source, records, &contexts).await,
        Command::List { json } => Ok(report::list(&source().await?.load().await?, json)),
        Command::Check(options) => report::check(&cli.source, &options).await,
        Command::Seal { purpose, ttl } => {
            blobs::seal(&source().await?.unless_piped()?.sealer(app).await?, &purpose, ttl)
        }
        Command::Open { purpose, lifetime } => {
            blobs::open(&source().await?.unless_piped()?, app, &purpose, lifetime.max_lifetime)
                .await
        }
        Command::Inspect { cookie, purpose, lifetime } => {
            let source = Source::beside_store(&cli.source).await?;
            let source = if cookie.is_some() { source } else { source.unless_piped()? };
            blobs::inspect(&source, &cli.source, cookie, purpose, lifetime.max_lifetime).await
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "sealstore-keys", &mut script);
            Ok(Output::bytes(script))
        }
    }
}

/// Runs a command that changes the ring.
async fn on(source: Source, change: impl AsyncFnOnce(&Source) -> Result<Output>) -> Result<Output> {
    Ok(source.deliver(change(&source).await?))
}
