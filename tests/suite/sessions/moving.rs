//! A session that goes on under a new id.

use sealstore::{Error, Result, Session};

use super::{IN_COOKIES, Kind, Node};
use crate::support::{MINUTE, SECOND};

#[derive(Clone, Copy, Debug)]
enum Move {
    SignOutOthers,
    CredentialChanged,
    Reauthenticate,
}

impl Move {
    async fn make(self, session: &mut Session) -> Result<()> {
        match self {
            Self::SignOutOthers => session.sign_out_others().await,
            Self::CredentialChanged => session.credential_changed("new").await,
            Self::Reauthenticate => session.reauthenticate("code").await,
        }
    }
}

#[tokio::test]
async fn a_sign_out_under_the_old_id_ends_it_for_one_minute() {
    for kind in [Kind::Listed, Kind::OnServer] {
        for step in [Move::SignOutOthers, Move::CredentialChanged, Move::Reauthenticate] {
            for (wait, expected) in [(MINUTE - SECOND, ":"), (MINUTE, "ann:hers")] {
                let node = Node::new(kind).await;
                let mut jar = node.signed_in("ann", "hers").await;
                let mut owner = jar.clone();
                owner.save(&node.start(&jar, async |it| step.make(it).await).await);
                node.time.advance(wait);
                node.sign_out(&mut jar).await;
                assert_eq!(node.sees(&mut owner).await, expected, "{kind:?} {step:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_held_response_does_not_undo_a_sign_out_or_another_users_sign_in() {
    for kind in [Kind::Listed, Kind::OnServer] {
        for next_user in [None, Some("bob")] {
            let node = Node::new(kind).await;
            let mut jar = node.signed_in("ann", "hers").await;
            let twice = async |session: &mut Session| {
                session.sign_out_others().await?;
                session.reauthenticate("code").await
            };
            let held = crate::support::jar::respond(&node.start(&jar, twice).await);
            match next_user {
                Some(user) => node.sign_in(&mut jar, user).await,
                None => node.sign_out(&mut jar).await,
            }
            jar.apply(&held);
            assert_eq!(node.sees(&mut jar).await, ":", "{kind:?}");
        }
    }
}

#[tokio::test]
async fn a_full_session_keeps_its_data_or_the_call_fails() {
    for kind in IN_COOKIES {
        let node = Node::new(kind).await;
        let mut jar = node.signed_in("ann", "").await;
        let value = super::signing::fill(&node, &mut jar, 2_600).await;
        let mut refused = 0;
        for number in 0..12 {
            let method = format!("a further method with a long name, number {number}");
            match node.visit(&mut jar, async |it| it.reauthenticate(&method).await).await {
                Err(Error::TooLarge { .. }) => refused += 1,
                outcome => outcome.unwrap(),
            }
            assert_eq!(node.sees(&mut jar).await, format!("ann:{value}"));
        }
        assert!(refused > 0);
    }
}

#[tokio::test]
async fn revoking_the_old_id_ends_the_new_one() {
    for kind in [Kind::Listed, Kind::OnServer] {
        let node = Node::new(kind).await;
        let mut jar = node.signed_in("ann", "hers").await;
        let old = node.visit(&mut jar, async |it| it.id().unwrap().to_owned()).await;
        node.visit(&mut jar, async |it| it.reauthenticate("code").await.unwrap()).await;
        node.sessions.revoke_session(&old).await.unwrap();
        assert_eq!(node.sees(&mut jar).await, ":");
    }
}
