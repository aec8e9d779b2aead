//! A node's settings, with their defaults and limits.

use std::time::Duration;

use super::SharedRing;
use crate::background::check_interval;
use crate::clock::MINUTE;
use crate::{Error, Result, Sealer};

#[derive(Debug)]
pub(super) struct Settings {
    pub(super) silent_after: Duration,
    pub(super) down_after: Duration,
    pub(super) review_every: Duration,
    pub(super) start_limit: Duration,
    pub(super) remove_after: Option<Duration>,
    pub(super) leader_lease: Duration,
    pub(super) sealer: Option<Sealer>,
    pub(super) rotation: Option<Rotation>,
}

#[derive(Debug)]
pub(super) struct Rotation {
    pub(super) ring: SharedRing,
    pub(super) every: Duration,
    pub(super) stage: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            silent_after: MINUTE / 2,
            down_after: MINUTE * 15,
            review_every: MINUTE * 2,
            start_limit: MINUTE * 15,
            remove_after: None,
            leader_lease: MINUTE / 4,
            sealer: None,
            rotation: None,
        }
    }
}

impl Settings {
    pub(super) fn check(&self) -> Result<()> {
        check_interval("silence", self.silent_after)?;
        check_interval("review", self.review_every)?;
        check_interval("lease", self.leader_lease)?;
        if let Some(Rotation { every, stage, .. }) = self.rotation {
            check_interval("rotation", every)?;
            if stage > every {
                return Err(Error::Config(
                    "a key must not be staged for longer than the time between rotations".into(),
                ));
            }
        }
        if self.down_after < self.silent_after {
            return Err(Error::Config(
                "`down_after` must not be shorter than `silent_after`".into(),
            ));
        }
        Ok(())
    }
}
