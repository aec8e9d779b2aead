//! What every contender keeps in a session, and what its routes answer.
//!
//! | Route | Work |
//! |---|---|
//! | `POST /sign-in` | Signs in the user named in the body, with [`Data::new`] |
//! | `GET /read` | Reads the user and the profile, and answers with [`greeting`] |
//! | `GET /guarded` | The same, after a middleware has checked that someone is signed in |
//! | `GET /write` | The same, and sets the three counters to [`fresh_number`] |
//! | `GET /data` | Answers with all of the [`Data`] |

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

const SESSION_BYTES: usize = 300;
/// It has ten digits, as have all later numbers, so that sessions keep their size.
const FIRST_NUMBER: u64 = 1_000_000_000;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Data {
    pub user: String,
    pub profile: Profile,
    pub a: u64,
    pub b: u64,
    pub c: u64,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    mail: String,
    roles: Vec<String>,
    notes: String,
}

impl Data {
    /// 300 bytes as JSON.
    pub fn new(user: &str) -> Self {
        let roles = ["staff", "editor", "billing"].map(Into::into).into();
        let profile = Profile { mail: format!("{user}@example.org"), roles, notes: String::new() };
        let [a, b, c] = [FIRST_NUMBER; 3];
        let mut data = Self { user: user.into(), profile, a, b, c };
        data.profile.notes = "n".repeat(SESSION_BYTES - serde_json::to_vec(&data).unwrap().len());
        data
    }
}

pub fn greeting(user: &str, profile: &Profile) -> String {
    format!("{user} <{}>", profile.mail)
}

/// A number that no request has written yet, since a write that changes nothing may be skipped.
pub fn fresh_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(FIRST_NUMBER + 1);
    NEXT.fetch_add(1, Relaxed)
}
