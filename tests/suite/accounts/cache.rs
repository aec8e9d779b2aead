//! Each node's copies of sessions on a server.

use sealstore::Error;
use sealstore::state::{Sessions, SignIn};
use sealstore::testing::TestBrowser;
use sealstore::web::ClientLayer;
use tokio::time::sleep;

use super::{Kind, Node, as_is};
use crate::support::jar::{Jar, respond};
use crate::support::{MINUTE, SECOND, assert_err, noise};

fn cached(sessions: Sessions) -> Sessions {
    sessions.cache(1 << 20, MINUTE)
}

async fn pair() -> (Node, Node) {
    let one = Node::new(Kind::Server, cached).await;
    let other = one.beside(cached).await;
    (one, other)
}

impl Node {
    async fn number(&self, browser: &mut TestBrowser) -> u32 {
        self.visit(browser, async |session| Ok(session.get_or_default("n"))).await
    }

    async fn count(&self, browser: &mut TestBrowser) -> u32 {
        self.visit(browser, async |session| session.modify_or_default("n", |n| n + 1).await).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_browser_reads_its_own_writes_everywhere_and_reads_again_for_nothing() {
    let (one, other) = pair().await;
    let without = one.beside(as_is).await;
    for sign_in in [None, Some(SignIn::new("ann")), Some(SignIn::new("bob").remember(true))] {
        let mut browser = match sign_in {
            Some(sign_in) => one.signed_in(sign_in).await,
            None => one.blank.another(),
        };
        for (writer, n) in [&one, &other, &without].into_iter().cycle().zip(1..10) {
            assert_eq!(writer.count(&mut browser).await, n);
            for node in [&one, &other] {
                assert_eq!(node.number(&mut browser).await, n);
                node.link.calls();
                assert_eq!((node.number(&mut browser).await, node.link.calls()), (n, 0));
            }
        }
        assert!(browser.cookies().len() <= 5);
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_response_or_a_missing_cookie_hides_no_write() {
    let (one, other) = pair().await;
    let mut jar = Jar(one.ann().await.cookies().clone());
    let read = async |jar: &Jar| {
        jar.open(&other.layer).session(None).await.unwrap().get_or_default::<u32>("n")
    };
    let mut responses = Vec::new();
    for n in [1, 2] {
        let request = jar.open(&one.layer);
        request.session(None).await.unwrap().insert("n", &n).await.unwrap();
        responses.push(respond(&request));
        assert_eq!(read(&jar).await, 1);
    }
    responses.iter().rev().for_each(|response| jar.apply(response));
    let mut bare = jar.clone();
    bare.0.retain(|name, _| !name.contains(".v"));
    assert_eq!([read(&jar).await, read(&bare).await], [2, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_changed_cookie_does_not_shed_what_was_written_with_the_sign_in() {
    let (one, other) = pair().await;
    assert!(other.is_in(&mut one.signed_in(SignIn::new("bob")).await).await);
    let mut jar = Jar::default();
    let request = jar.open(&one.layer);
    let mut session = request.session(None).await.unwrap();
    session.sign_in("ann").await.unwrap();
    assert_eq!(other.sessions.devices("ann").await.unwrap().len(), 1);
    session.insert("pending", &true).await.unwrap();
    jar.save(&request);

    let (_, revision) = jar.0.iter_mut().find(|(name, _)| name.ends_with(".v2")).unwrap();
    revision.replace_range(6.., "1");
    let session = jar.open(&other.layer).session(None).await.unwrap();
    assert_eq!((session.user(), session.get("pending").unwrap()), (Some("ann"), Some(true)));
}

#[tokio::test(start_paused = true)]
async fn a_sign_out_holds_in_two_seconds_and_an_outage_is_an_error_by_then() {
    let (one, other) = pair().await;
    let [mut ann, mut stays] = [one.ann().await, one.ann().await];
    let mut copy = ann.clone();
    assert!(one.is_in(&mut copy).await && other.is_in(&mut copy).await);
    one.visit(&mut ann, async |session| session.sign_out().await).await;
    assert!(!one.is_in(&mut copy).await);
    sleep(SECOND * 2).await;
    assert!(!other.is_in(&mut copy).await && other.is_in(&mut stays).await);

    other.link.set_down(true);
    sleep(SECOND * 2).await;
    assert_err!(stays.with_session(&other.layer, async |_| Ok(())).await, Error::Unavailable(_));
}

#[tokio::test(start_paused = true)]
async fn a_copy_neither_outlasts_its_age_nor_ends_a_session_that_another_node_renews() {
    let (one, other) = pair().await;
    let mut ann = one.ann().await;
    assert_eq!(other.number(&mut ann).await, 0);
    one.count(&mut ann.clone()).await;
    assert_eq!(other.number(&mut ann).await, 0);
    one.time.advance(MINUTE);
    assert_eq!(other.number(&mut ann).await, 1);

    let brief = |it: Sessions| it.cache(1 << 20, MINUTE * 5).idle_timeout(MINUTE);
    let (one, other) = (one.beside(brief).await, one.beside(brief).await);
    let mut bob = one.ann().await;
    for node in [&other, &one, &one, &other] {
        one.time.advance(SECOND * 50);
        assert!(node.is_in(&mut bob).await);
    }
    one.time.advance(MINUTE);
    assert!(!one.is_in(&mut bob).await && !other.is_in(&mut bob).await);
}

#[tokio::test(start_paused = true)]
async fn it_keeps_within_its_size_and_refuses_bad_settings() {
    let node = Node::new(Kind::Server, |it| it.cache(1 << 16, MINUTE)).await;
    let mut browsers = vec![node.blank.another(); 100];
    for browser in &mut browsers {
        node.visit(browser, async |session| session.insert("x", &noise(2000)).await).await;
        node.number(browser).await;
    }
    node.link.calls();
    for browser in &mut browsers {
        node.number(browser).await;
    }
    assert!(node.link.calls() >= 100 - (1 << 16) / 2000);

    let on_server = || Sessions::new().on_server(node.store.clone());
    for bad in [
        cached(Sessions::new()),
        on_server().cache(0, MINUTE),
        on_server().cache(1 << 20, MINUTE * 6),
    ] {
        let layer = ClientLayer::builder(node.blank.sealer().clone()).sessions(bad);
        assert_err!(layer.build(), Error::Config(_));
    }
}
