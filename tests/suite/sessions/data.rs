//! Reading and changing a session's fields.

use sealstore::Error;
use serde::{Deserialize, Serialize};

use super::{KINDS, Kind, Node, describe};
use crate::support::assert_err;
use crate::support::jar::{Jar, respond};

#[tokio::test]
async fn a_reload_shows_what_another_handle_has_done() {
    for kind in KINDS {
        let node = Node::new(kind).await;
        let browser = node.signed_in("ann", "hers").await.open(&node.layer);
        let (mut outer, mut inner) =
            (browser.session(None).await.unwrap(), browser.session(None).await.unwrap());
        inner.sign_in("bob").await.unwrap();
        inner.insert("k", "his").await.unwrap();
        assert_eq!(describe(&outer), "ann:hers");
        outer.reload().await.unwrap();
        assert_eq!(describe(&outer), "bob:his");
        inner.sign_out().await.unwrap();
        outer.reload().await.unwrap();
        assert_eq!(describe(&outer), ":");
    }
}

#[tokio::test]
async fn an_update_changes_all_of_its_fields_or_none() {
    for kind in KINDS {
        let node = Node::new(kind).await;
        let mut jar = node.signed_in("ann", "hers").await;
        node.visit(&mut jar, async |session| {
            node.link.calls();
            let update = session.update(|data| {
                data.insert("a", &1)?;
                data.insert("b", &2)?;
                data.remove("k");
                data.get::<u8>("a")
            });
            assert_eq!(update.await.unwrap(), Some(1));
            assert_eq!(node.link.calls(), usize::from(kind == Kind::OnServer));
            let update =
                session.update(|data| data.insert("a", &9).and(data.insert("b", &f64::NAN)));
            assert_err!(update.await, Error::InvalidInput(_));
        })
        .await;
        let fields =
            node.visit(&mut jar, async |s| ["a", "b", "k"].map(|it| s.get(it).unwrap())).await;
        assert_eq!(fields, [Some(1), Some(2), None]);
    }
}

#[tokio::test]
async fn a_call_that_changes_nothing_sets_no_cookie() {
    let node = Node::new(Kind::Bare).await;
    let same = node
        .start(&node.signed_in("ann", "hers").await, async |s| s.insert("k", "hers").await)
        .await;
    let nothing = node
        .start(&Jar::default(), async |s| s.remove("k").await.and(s.update(|_| Ok(())).await))
        .await;
    assert!(![same, nothing].iter().any(|browser| respond(browser).contains_key("set-cookie")));
}

#[tokio::test]
async fn computed_floats_read_back_exactly() {
    for kind in KINDS {
        let (node, mut jar) = (Node::new(kind).await, Jar::default());
        for start in (1..1_000).step_by(50) {
            let floats: Vec<f64> = (start..start + 50).map(|n| f64::from(n).sqrt() / 7.0).collect();
            node.visit(&mut jar, async |s| s.insert("f", &floats).await.unwrap()).await;
            assert_eq!(node.visit(&mut jar, async |s| s.get("f").unwrap()).await, Some(floats));
        }
    }
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
struct Cart {
    items: u32,
    coupon: String,
}

#[tokio::test]
async fn a_type_that_has_gained_a_member_is_explained_and_can_start_afresh() {
    for kind in KINDS {
        let (node, mut jar) = (Node::new(kind).await, Jar::default());
        node.visit(&mut jar, async |s| {
            s.insert("cart", &serde_json::json!({ "items": 3 })).await.unwrap()
        })
        .await;
        node.visit(&mut jar, async |session| {
            let modified = session.modify("cart", Option::<Cart>::unwrap_or_default).await;
            for error in [session.get::<Cart>("cart").unwrap_err(), modified.unwrap_err()] {
                let words = ["\"cart\"", "`coupon`", "serde(default)", "get_or_default"];
                assert!(words.iter().all(|word| error.to_string().contains(word)), "{error}");
            }
            assert_eq!(session.get_or_default::<Cart>("cart"), Cart::default());
            let add = |cart: Cart| Cart { items: cart.items + 1, ..cart };
            for items in [1, 2] {
                assert_eq!(session.modify_or_default("cart", add).await.unwrap().items, items);
            }
        })
        .await;
    }
}

#[tokio::test]
async fn modify_refuses_a_value_that_its_own_type_cannot_read() {
    #[derive(Serialize, Deserialize)]
    struct Lossy {
        #[serde(skip_serializing)]
        _needed: u8,
    }
    let (node, mut jar) = (Node::new(Kind::Bare).await, Jar::default());
    let outcome =
        node.visit(&mut jar, async |s| s.modify("k", |_| Lossy { _needed: 1 }).await).await;
    assert_err!(outcome, Error::InvalidInput(_));
    assert_eq!(jar, Jar::default());
}
