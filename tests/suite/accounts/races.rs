//! What happens to an account or a session while a sign-in waits for the application's database.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::future::join;
use sealstore::Error;
use sealstore::state::WhenFull;
use tokio::sync::Notify;

use super::*;
use crate::support::assert_err;

#[derive(Default)]
struct Account {
    has_changed: AtomicBool,
    is_slow: AtomicBool,
    asked: Notify,
    answer: Notify,
}

impl Account {
    async fn node(self: &Arc<Self>, kind: Kind) -> Node {
        let account = self.clone();
        let check = move |_| {
            let account = account.clone();
            async move {
                let hash = if account.has_changed.load(SeqCst) { "two" } else { "one" };
                if account.is_slow.swap(false, SeqCst) {
                    account.asked.notify_one();
                    account.answer.notified().await;
                }
                Ok(Some(hash.to_owned()))
            }
        };
        Node::new(kind, |it| it.check_account(check).limit(1, WhenFull::EndOldest)).await
    }

    /// Runs `meanwhile` while the answer to the first question of `call` is on its way.
    async fn during<T>(&self, call: impl Future<Output = T>, meanwhile: impl Future) -> T {
        self.is_slow.store(true, SeqCst);
        let between = async {
            self.asked.notified().await;
            meanwhile.await;
            self.answer.notify_one();
        };
        join(call, between).await.0
    }
}

#[tokio::test]
async fn authenticating_again_brings_no_ended_session_back() {
    for kind in KINDS {
        let account = Arc::<Account>::default();
        let node = account.node(kind).await;
        let mut browser = node.ann().await;
        let mut slow = node.session(&browser).await;
        let sign_out = node.visit(&mut browser, async |s| s.sign_out().await);
        let outcome = account.during(slow.reauthenticate("code"), sign_out).await;
        assert_err!(outcome, Error::NotSignedIn);
    }
}

#[tokio::test]
async fn a_sign_in_with_the_old_password_takes_no_newer_session_off_the_list() {
    for kind in KINDS {
        let account = Arc::<Account>::default();
        let node = account.node(kind).await;
        let (mut owner, mut late) = (node.ann().await, node.blank.another());
        let change = node.visit(&mut owner, async |s| {
            account.has_changed.store(true, SeqCst);
            s.credential_changed("two").await
        });
        let outcome = account.during(late.sign_in(&node.layer, "ann"), change).await;
        assert_err!(outcome, Error::NotSignedIn);
        assert_eq!(node.sessions.devices("ann").await.unwrap().len(), 1, "{kind:?}");
        assert!(node.is_in(&mut owner).await);
    }
}
