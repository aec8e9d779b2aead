//! Whether a request's sign-in is complete.
//!
//! A handler signs a user in and then writes, say, "must change password". If that write fails,
//! the user must not be left signed in without it.

use parking_lot::Mutex;

/// The writes since the request's sign-in that have failed, were cancelled or are under way.
/// `None` if it has not signed in.
#[derive(Default)]
pub(super) struct Progress(Mutex<Option<Vec<Missed>>>);

struct Missed {
    /// `None` if the write was not to one field.
    field: Option<Box<str>>,
    /// Whether a later write to that field has succeeded.
    is_made_good: bool,
}

/// How a request has ended, if not in success.
#[derive(Clone, Copy)]
pub(crate) enum Ending {
    Error,
    /// The response is saved without its status.
    Unknown,
}

/// Counts as missed unless it [succeeds](Self::succeeded).
pub(super) struct Write<'a> {
    progress: Option<&'a Progress>,
    field: Option<&'a str>,
}

impl Progress {
    /// A further sign-in may carry the data on, so it does not make up for a missed write.
    pub(super) fn note_sign_in(&self) {
        self.0.lock().get_or_insert_default();
    }

    pub(super) fn note_sign_out(&self) {
        *self.0.lock() = None;
    }

    pub(super) fn has_signed_in(&self) -> bool {
        self.0.lock().is_some()
    }

    pub(super) fn note_failed_write(&self, field: &str) {
        self.begin_write(Some(field));
    }

    pub(super) fn begin_write<'a>(&'a self, field: Option<&'a str>) -> Write<'a> {
        let mut progress = None;
        if let Some(missed) = &mut *self.0.lock() {
            missed.push(Missed { field: field.map(Into::into), is_made_good: false });
            progress = Some(self);
        }
        Write { progress, field }
    }

    /// Whether the request has made a sign-in that must be taken back.
    pub(super) fn is_incomplete(&self, ending: Ending) -> bool {
        self.0.lock().iter().flatten().any(|missed| match ending {
            Ending::Error => true,
            // A handler that has tried again has dealt with the failure.
            Ending::Unknown => !missed.is_made_good,
        })
    }
}

impl Write<'_> {
    pub(super) fn succeeded(self) {
        let Some(progress) = self.progress else { return };
        let Some(missed) = &mut *progress.0.lock() else { return };
        if let Some(own) = missed.iter().rposition(|it| it.field.as_deref() == self.field) {
            missed.remove(own);
        }
        for earlier in missed {
            earlier.is_made_good |= self.field.is_some() && earlier.field.as_deref() == self.field;
        }
    }
}
