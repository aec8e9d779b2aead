//! What one build revokes, the other refuses.

use crate::browser::Browser;
use crate::nodes::{Node, Site};
use crate::probe::{Place, View};

fn revocable() -> impl Iterator<Item = Place> {
    Place::all().filter(|place| *place != Place::Unlisted)
}

async fn assert_dead(copies: [&Browser; 2], nodes: &[Node; 2], case: &str) {
    for (copy, node) in copies.into_iter().flat_map(|copy| nodes.each_ref().map(|n| (copy, n))) {
        assert_eq!(copy.peek(node).await, View::default(), "{case}, seen by {node:?}");
    }
}

#[tokio::test]
async fn a_revocation_on_either_build_holds_on_both() {
    for place in revocable() {
        let site = Site::new();
        let nodes @ [old, new] = &site.probes(place);
        for (home, revoker) in [(old, new), (new, old), (old, old)] {
            for kind in ["session", "user", "all"] {
                let case = format!("{kind} from {home:?}, revoked by {revoker:?}");
                let [mut ann, mut bob, mut operator] = [(); 3].map(|()| Browser::default());
                let id = ann.sign_in(home, "ann").await;
                bob.sign_in(home, "bob").await;
                let mut converted = ann.clone();
                assert_eq!(converted.view(new).await, View::default().signed_in("ann"), "{case}");

                let name = if kind == "session" { &id } else { "ann" };
                operator.ok(revoker, &format!("POST /revoke/{kind}"), name).await;
                assert_dead([&ann, &converted], nodes, &case).await;
                assert_eq!(bob.view(home).await.user.is_none(), kind == "all", "bob: {case}");

                ann.sign_in(home, "ann").await;
                assert_eq!(ann.view(new).await, View::default().signed_in("ann"), "again: {case}");
            }
        }
    }
}

#[tokio::test]
async fn a_sign_out_ends_the_copies_from_before_and_after_the_upgrade() {
    for place in revocable() {
        let site = Site::new();
        let nodes @ [old, new] = &site.probes(place);
        for node in nodes {
            let mut original = Browser::default();
            original.sign_in(old, "ann").await;
            let mut converted = original.clone();
            assert_eq!(converted.view(new).await, View::default().signed_in("ann"), "{new:?}");

            let mut leaving = if node.build == old.build { &original } else { &converted }.clone();
            leaving.sign_out(node).await;
            assert_dead([&original, &converted], nodes, &format!("a sign-out on {node:?}")).await;
        }
    }
}
