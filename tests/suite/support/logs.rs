//! Every `tracing` event of the test process, from any thread.

use std::io;
use std::sync::{Mutex, Once};

static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct Writer;

impl io::Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Starts to capture on the first call. Returns how many lines so far contain `needle`.
pub fn count(needle: &str) -> usize {
    lines(needle).len()
}

/// As [`count`], with the lines themselves.
pub fn lines(needle: &str) -> Vec<String> {
    static START: Once = Once::new();
    START.call_once(|| tracing_subscriber::fmt().with_ansi(false).with_writer(|| Writer).init());
    String::from_utf8_lossy(&LOG.lock().unwrap())
        .lines()
        .filter(|line| line.contains(needle))
        .map(String::from)
        .collect()
}
