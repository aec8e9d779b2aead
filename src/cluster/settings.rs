//! A node's settings, with their defaults and limits.

use std::time::Duration;

use super::SharedRing;
use super::jobs::{Job, MAX_NAME};
use super::shared_ring::Schedule;
use crate::background::check_interval;
use crate::clock::MINUTE;
use crate::encoding::check_label;
use crate::{Error, Result, Sealer};

const MAX_JOBS: usize = 64;
const MAX_DETAIL: usize = 255;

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
    pub(super) jobs: Vec<Job>,
    pub(super) address: Option<String>,
    pub(super) version: Option<String>,
}

#[derive(Debug)]
pub(super) struct Rotation {
    pub(super) ring: SharedRing,
    pub(super) schedule: Schedule,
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
            jobs: Vec::new(),
            address: None,
            version: None,
        }
    }
}

impl Settings {
    pub(super) fn check(&self) -> Result<()> {
        check_interval("silence", self.silent_after)?;
        check_interval("review", self.review_every)?;
        check_interval("lease", self.leader_lease)?;
        self.rotation.as_ref().map_or(Ok(()), |rotation| rotation.schedule.check())?;
        for (at, job) in self.jobs.iter().enumerate() {
            check_label("a job's name", &job.name, MAX_NAME)?;
            check_interval("job", job.every)?;
            if at == MAX_JOBS || self.jobs[..at].iter().any(|other| other.name == job.name) {
                return Err(Error::Config(format!(
                    "job `{}`: a node has up to {MAX_JOBS} jobs, each with a name of its own",
                    job.name
                )));
            }
        }
        let is_odd = |text: &String| text.len() > MAX_DETAIL || text.contains(char::is_control);
        if self.address.iter().chain(&self.version).any(is_odd) {
            return Err(Error::Config(format!(
                "a node's address and version are each one line of up to {MAX_DETAIL} bytes"
            )));
        }
        if self.down_after < self.silent_after {
            return Err(Error::Config(
                "`down_after` must not be shorter than `silent_after`".into(),
            ));
        }
        Ok(())
    }
}
