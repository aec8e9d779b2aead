//! Asking a server how it is set up.

use std::io;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

/// What memcached and our envelope add to a value, rounded up.
const ITEM_OVERHEAD: usize = 512;
const MAX_REPLY_BYTES: u64 = 65_536;

#[derive(Clone, Copy)]
pub(super) struct Settings {
    pub(super) eviction: Eviction,
    pub(super) has_cas: bool,
    pub(super) max_value_bytes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Eviction {
    Off,
    On,
    /// The server works, and will not say.
    Hidden,
    /// The server has not been reached yet.
    Unasked,
}

impl Default for Settings {
    fn default() -> Self {
        let max_value_bytes = (1 << 20) - ITEM_OVERHEAD;
        Self { eviction: Eviction::Unasked, has_cas: true, max_value_bytes }
    }
}

impl Settings {
    /// The driver has no `stats settings`, so this one question is asked directly.
    pub(super) async fn ask(address: &str) -> io::Result<Self> {
        let mut stream = TcpStream::connect(address).await?;
        stream.write_all(b"stats settings\r\n").await?;
        let mut lines = BufReader::new(stream.take(MAX_REPLY_BYTES)).lines();
        let hidden = Self { eviction: Eviction::Hidden, ..Self::default() };
        let mut settings = hidden;
        loop {
            let line = lines.next_line().await?.ok_or(io::ErrorKind::UnexpectedEof)?;
            match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
                ["STAT", "evictions", "off"] => settings.eviction = Eviction::Off,
                ["STAT", "evictions", _] => settings.eviction = Eviction::On,
                ["STAT", "cas_enabled", "no"] => settings.has_cas = false,
                ["STAT", "item_size_max", size] => {
                    let size: usize = size.parse().map_err(io::Error::other)?;
                    settings.max_value_bytes = size.saturating_sub(ITEM_OVERHEAD);
                }
                ["STAT", ..] => {}
                ["END"] => return Ok(settings),
                // A command that it does not know or allow. Any other error may pass.
                ["ERROR"] | ["CLIENT_ERROR", ..] => return Ok(hidden),
                _ => return Err(io::Error::other(format!("{:?}", format!("{line:.100}")))),
            }
        }
    }
}
