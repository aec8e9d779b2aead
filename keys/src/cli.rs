//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use jiff::{Span, SpanRelativeTo};
use sealstore::keyring::KeyId;

const EXAMPLES: &str = "\
Examples:
  export SEALSTORE_KEYS=/etc/myapp/keys.json
  sealstore-keys init                          Make a ring
  sealstore-keys rotate --if-older-than 24h    Rotate daily; safe to run from cron
  sealstore-keys list                          Show the keys, without secrets
  sealstore-keys revoke 3fa9c2d1               Shut out a leaked key
  sealstore-keys init --keys -                 Print a new ring, for a secret manager
  sealstore-keys sessions --user ann --store postgres://idp@db/idp
  sealstore-keys sign-out --user ann --store postgres://idp@db/idp
  sealstore-keys inspect '__Host-session=AQ…'  Say why a cookie does not open

Durations look like 90s, 15m, 24h or 400d.
Exit status: 0 for success, 1 for a failure or a failed check, 2 for wrong usage.";

const INSPECT: &str = "\
Example:
  pbpaste | sealstore-keys inspect --max-lifetime 8h

A session has several cookies, so paste the whole Cookie header. Its data and activity can be
checked only beside the cookie that holds its id. With --store, it also says whether the session
is valid, and why not. Without, a session whose cookies all open may still have ended.";

const SIGN_OUT: &str = "\
Example:
  sealstore-keys sign-out --user ann --store postgres://idp@db/idp

It ends sessions that are checked against a revocation list, and sessions on the server. Nothing
can end a session in cookies that has no list, short of revoking its key. If the nodes use a
SealedStore, it also needs the root secret or SEALSTORE_KEYS.";

/// Creates, rotates and inspects sealstore key rings
#[derive(Parser)]
#[command(name = "sealstore-keys", version, after_help = EXAMPLES)]
pub struct Cli {
    #[command(flatten)]
    pub source: SourceArgs,
    /// Print nothing about a change or a check that succeeds, as cron wants
    #[arg(long, short, global = true)]
    pub quiet: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "Where the ring is")]
pub struct SourceArgs {
    /// The ring file, or - for standard input and output [env: SEALSTORE_KEYS]
    #[arg(long, global = true, value_name = "FILE")]
    pub keys: Option<PathBuf>,
    /// The store that the nodes share, which holds the ring unless a file does [env: SEALSTORE_STORE]
    #[arg(long, global = true, value_name = "URL")]
    pub store: Option<String>,
    /// The root secret, or several with the newest first [env, as text: SEALSTORE_ROOT_SECRET]
    #[arg(long, global = true, value_name = "FILE")]
    pub root_secret_file: Option<PathBuf>,
    /// The store's SQL table
    #[arg(long, global = true, default_value = "StorageRecords", value_name = "NAME")]
    pub table: String,
    /// The application's name, if it has one; it separates blobs, and all that is in a store
    #[arg(long, global = true, value_name = "NAME")]
    pub app: Option<String>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Create a ring with one active key; never overwrites
    Init {
        /// Start with the keys of this ring file, to move it into a store with nobody signed out
        #[arg(long, value_name = "FILE")]
        from: Option<PathBuf>,
        #[command(flatten)]
        mode: DryRun,
    },
    /// Add a key that opens at once and starts to seal later
    #[command(
        after_help = "Example, for cron:\n  sealstore-keys rotate --if-older-than 24h --quiet"
    )]
    Rotate(Rotate),
    /// Erase a key's secret, so that nothing sealed under it opens
    #[command(after_help = "Example:\n  sealstore-keys revoke 3fa9c2d1 --dry-run")]
    Revoke {
        /// The key, as `list` shows it
        #[arg(required_unless_present = "all")]
        id: Option<KeyId>,
        /// Every key, staged ones too, as when the ring itself has leaked; a new key takes over
        #[arg(long, conflicts_with = "id")]
        all: bool,
        #[command(flatten)]
        mode: DryRun,
    },
    /// Show a user's sessions, from the store that the nodes share
    #[command(
        after_help = "Example:\n  sealstore-keys sessions --user ann --store postgres://idp@db/idp"
    )]
    Sessions(ListSessions),
    /// End sessions on every node, through the store that the nodes share
    #[command(after_help = SIGN_OUT)]
    SignOut(SignOut),
    /// Move the library's records in a `SealedStore` from replaced keys to the active one
    #[command(
        after_help = "Example, before revoking a key:\n  sealstore-keys reseal --in postgres://idp@db/idp"
    )]
    Reseal {
        /// The store that holds the records [default: that of the shared ring]
        #[arg(long = "in", value_name = "URL")]
        records: Option<String>,
        /// A context of your own to move as well; it may be repeated
        #[arg(long = "context", value_name = "NAME")]
        contexts: Vec<String>,
    },
    /// Remove keys that were replaced long ago
    Prune {
        /// How long to keep a replaced key: no less than your longest-lived store
        #[arg(long, default_value = "400d", value_parser = duration, value_name = "DURATION")]
        retain: Duration,
        #[command(flatten)]
        mode: DryRun,
    },
    /// Show each key's id, state and times
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Print the ring with its secrets, for a backup or a move
    #[command(
        after_help = "Example:\n  (umask 077; sealstore-keys export --store postgres://idp@db/idp > keys.json)"
    )]
    Export {
        /// Print it even to a terminal
        #[arg(long)]
        force: bool,
    },
    /// Exit with 1 if the ring is unusable, overdue or open to others, or if a node lacks a key or holds a revoked one
    Check(Check),
    /// Show a cluster's nodes, its leader, and, given the root secret, any key that a node lacks
    #[command(after_help = "Example:\n  sealstore-keys nodes --store postgres://idp@db/idp")]
    Nodes {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Remove this node, which must be down
        #[arg(long, value_name = "ID", conflicts_with = "json")]
        remove: Option<String>,
    },
    /// Move the shared ring to the first root secret; nobody is signed out
    #[command(
        after_help = "Example, once every node has both:\n  SEALSTORE_ROOT_SECRET=$NEW,$OLD sealstore-keys rewrap --store URL"
    )]
    Rewrap(DryRun),
    /// Seal standard input, and print the blob
    #[command(after_help = "Example:\n  echo hello | sealstore-keys seal --purpose demo --ttl 5m")]
    Seal {
        /// The label under which it will open
        #[arg(long)]
        purpose: String,
        /// How long it will open
        #[arg(long, default_value = "1h", value_parser = duration, value_name = "DURATION")]
        ttl: Duration,
    },
    /// Open the blob on standard input, and print what it holds
    Open {
        /// The label under which it was sealed
        #[arg(long)]
        purpose: String,
        #[command(flatten)]
        lifetime: MaxLifetime,
    },
    /// Say why a pasted cookie does or does not open, without showing its content
    #[command(after_help = INSPECT)]
    Inspect {
        /// NAME=VALUE, a whole Cookie or Set-Cookie header, or a bare blob [default: standard input]
        cookie: Option<String>,
        /// The label of a bare blob; a cookie's follows from its name
        #[arg(long)]
        purpose: Option<String>,
        #[command(flatten)]
        lifetime: MaxLifetime,
    },
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(sealstore-keys completions bash)")]
    Completions { shell: clap_complete::Shell },
}

impl Command {
    /// Whether it has a use for a store besides the ring, so that it can take both flags.
    pub fn looks_at_nodes(&self) -> bool {
        matches!(
            self,
            Self::Check(_)
                | Self::Inspect { .. }
                | Self::Nodes { .. }
                | Self::Sessions(_)
                | Self::SignOut(_)
        )
    }
}

#[derive(Args, Clone, Copy)]
pub struct DryRun {
    /// Say what would change, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Args)]
pub struct Rotate {
    /// How long every node gets to load the key before it seals
    #[arg(long, default_value = "1h", value_parser = duration, value_name = "DURATION")]
    pub after: Duration,
    /// Seal with it at once; a node cannot open its blobs until it has the new ring
    #[arg(long, conflicts_with = "after")]
    pub now: bool,
    /// Do nothing unless the newest key, staged or not, is this old
    #[arg(long, value_parser = duration, value_name = "DURATION")]
    pub if_older_than: Option<Duration>,
    #[command(flatten)]
    pub mode: DryRun,
}

#[derive(Args)]
pub struct Check {
    /// The age of the newest key at which rotation is overdue
    #[arg(long, default_value = "7d", value_parser = duration, value_name = "DURATION")]
    pub max_age: Duration,
    /// Accept a file that its group can read, as with a Kubernetes fsGroup
    #[arg(long)]
    pub allow_group_read: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct ListSessions {
    /// The user, exactly as the application names them
    #[arg(long, value_name = "NAME")]
    pub user: String,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct SignOut {
    /// The user, exactly as the application names them
    #[arg(long, value_name = "NAME", required_unless_present = "everyone")]
    pub user: Option<String>,
    /// All users, and visitors who are not signed in
    #[arg(long, conflicts_with_all = ["user", "session", "erase"])]
    pub everyone: bool,
    /// Only this one of the user's sessions, as `sessions` shows it
    #[arg(long, value_name = "ID", requires = "user", allow_hyphen_values = true)]
    pub session: Option<String>,
    /// Also delete the user's sessions and the labels of their devices from the store
    #[arg(long, requires = "user", conflicts_with = "session")]
    pub erase: bool,
    #[command(flatten)]
    pub mode: DryRun,
}

#[derive(Args)]
pub struct MaxLifetime {
    /// The purpose's maximum lifetime; a key replaced longer ago than this does not open
    #[arg(long, default_value = "400d", value_parser = duration, value_name = "DURATION")]
    pub max_lifetime: Duration,
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let span =
        text.parse::<Span>().and_then(|s| s.to_duration(SpanRelativeTo::days_are_24_hours()));
    let duration = span.ok().and_then(|signed| Duration::try_from(signed).ok());
    duration.ok_or("give a duration such as 90s, 15m, 24h or 400d")
}
