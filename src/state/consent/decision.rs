//! What a user decided, and about what.

use crate::Timestamp;

/// What a decision is about.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Subject {
    /// The release of attributes to this service.
    Service(String),
    /// The release of all attributes to every service that has no decision of its own.
    AllServices,
    /// The terms of use with this id.
    Terms(String),
}

/// Something that a user decided.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decision {
    /// What it is about.
    pub subject: Subject,
    /// The attributes to release.
    pub approved: Vec<String>,
    /// The attributes to hold back.
    pub refused: Vec<String>,
    /// When the user is asked again.
    pub expires: Timestamp,
}
