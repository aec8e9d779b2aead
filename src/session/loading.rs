//! Asking the application about a user's account, and keeping its answer for the request.

use std::any::Any;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::Result;

/// Gives `None` for an account that may not sign in.
pub(super) type AccountOf =
    dyn Fn(String) -> BoxFuture<'static, Result<Option<Account>>> + Send + Sync;

type Value = Arc<dyn Any + Send + Sync>;

pub(super) struct Account {
    pub(super) credential: String,
    /// The application's own form of it: none or one, unless nested layers load one each.
    pub(super) values: Vec<Value>,
}

/// The accounts that one request has loaded, by user and type.
#[derive(Default)]
pub(super) struct Loaded(Mutex<Vec<(Box<str>, Value)>>);

impl Loaded {
    /// Keeps the values, and returns the credential.
    pub(super) fn keep(&self, user: &str, account: Account) -> String {
        for new in account.values {
            let mut all = self.0.lock();
            all.retain(|(other, old)| **other != *user || (**old).type_id() != (*new).type_id());
            all.push((user.into(), new));
        }
        account.credential
    }

    pub(super) fn get<T: Any + Send + Sync>(&self, user: &str) -> Option<Arc<T>> {
        let all = self.0.lock();
        all.iter()
            .filter(|(other, _)| **other == *user)
            .find_map(|(_, it)| it.clone().downcast().ok())
    }
}

/// A session keeps the fingerprint of one credential, so two checks must give the same.
pub(super) fn agreeing(inner: Arc<AccountOf>, outer: Arc<AccountOf>) -> Arc<AccountOf> {
    Arc::new(move |user| {
        let first = inner(user.clone());
        let second = outer(user);
        Box::pin(async move {
            let (Some(inner), Some(mut both)) = (first.await?, second.await?) else {
                return Ok(None);
            };
            both.values.extend(inner.values);
            Ok((both.credential == inner.credential).then_some(both))
        })
    })
}
