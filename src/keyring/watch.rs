//! Noticing that the ring file has changed.

use super::{KeyFile, KeyRing};
use crate::Result;
use crate::background::Outage;
use crate::encoding::digest;

/// Compares contents, not metadata, so that symlink swaps and coarse file times cannot hide a change.
pub(crate) struct FileWatch {
    file: KeyFile,
    loaded: [u8; 32],
    outage: Outage,
}

pub(crate) enum FileNews {
    Same,
    Changed(KeyRing),
}

impl FileWatch {
    pub(crate) fn open(file: KeyFile) -> Result<(Self, KeyRing)> {
        let bytes = file.read()?;
        let ring = file.parse(&bytes)?;
        Ok((
            Self { file, loaded: digest([&bytes]), outage: Outage::new("reload the key ring") },
            ring,
        ))
    }

    /// `None` unless the file holds a good ring. A spell of failures gets one warning.
    pub(crate) fn poll(&mut self) -> Option<FileNews> {
        let outcome = self.read();
        self.outage.note(outcome)
    }

    fn read(&mut self) -> Result<FileNews> {
        let bytes = self.file.read()?;
        let contents = digest([&bytes]);
        if contents == self.loaded {
            return Ok(FileNews::Same);
        }
        let ring = self.file.parse(&bytes)?;
        self.loaded = contents;
        Ok(FileNews::Changed(ring))
    }
}
