//! What a command prints, and how.

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;
use std::time::Duration;

use sealstore::Timestamp;

use crate::Result;

pub struct Output {
    bytes: Vec<u8>,
    success: bool,
    /// Whether `bytes` is only an account of what was done, which `--quiet` drops.
    is_account: bool,
    /// Such an account, for standard error.
    aside: Vec<u8>,
    warnings: Vec<String>,
}

impl Output {
    pub fn bytes(bytes: Vec<u8>) -> Self {
        Self { bytes, success: true, is_account: false, aside: Vec::new(), warnings: Vec::new() }
    }

    pub fn line(text: impl Into<String>) -> Self {
        Self::bytes((text.into() + "\n").into())
    }

    /// Says what was done.
    pub fn account(text: impl Into<String>) -> Self {
        Self { is_account: true, ..Self::line(text) }
    }

    /// Gives standard output to `bytes`.
    pub fn beside(self, bytes: Vec<u8>) -> Self {
        Self { aside: self.bytes, bytes, is_account: false, ..self }
    }

    pub fn warn(mut self, warning: Option<String>) -> Self {
        self.warnings.extend(warning);
        self
    }

    pub fn json(value: serde_json::Value) -> Self {
        Self::line(format!("{value:#}"))
    }

    pub fn table<const N: usize>(head: [&str; N], rows: impl Iterator<Item = [String; N]>) -> Self {
        let rows: Vec<_> = [head.map(String::from)].into_iter().chain(rows).collect();
        let widths: [usize; N] = std::array::from_fn(|column| {
            rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
        });
        let line = |row: &[String; N]| {
            let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
            cells.collect::<String>().trim_end().to_owned()
        };
        Self::line(rows.iter().map(line).collect::<Vec<_>>().join("\n"))
    }

    pub fn success(self, success: bool) -> Self {
        Self { success, ..self }
    }

    pub fn print(mut self, quiet: bool) -> Result<ExitCode> {
        if !quiet {
            _ = io::stderr().write_all(&self.aside);
        } else if self.is_account && self.success {
            self.bytes.clear();
        }
        for warning in &self.warnings {
            _ = writeln!(io::stderr(), "sealstore-keys: warning: {warning}");
        }
        let mut stdout = io::stdout().lock();
        match stdout.write_all(&self.bytes).and_then(|()| stdout.flush()) {
            // A reader that has seen enough, such as `head`, is no failure.
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                Err(format!("cannot write to standard output: {error}").into())
            }
            _ => Ok(if self.success { ExitCode::SUCCESS } else { ExitCode::FAILURE }),
        }
    }
}

/// Text from a store, which must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "?")
}

/// RFC 3339, in UTC, to the second.
pub fn time(at: Timestamp) -> String {
    let second = jiff::Timestamp::from_second((at.as_millis() / 1000) as i64);
    format!("{:.0}", second.unwrap_or(jiff::Timestamp::MAX))
}

/// In whole units of the largest size that it spans twice.
pub fn span(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let units = [(86_400, "d"), (3_600, "h"), (60, "m")];
    let (size, unit) = units.into_iter().find(|(size, _)| seconds >= 2 * size).unwrap_or((1, "s"));
    format!("{}{unit}", seconds / size)
}
