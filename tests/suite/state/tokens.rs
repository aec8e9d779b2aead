//! Flows, tickets, lockouts and pairwise identifiers.

use futures_util::future::join_all;
use sealstore::state::{Flows, Lockout, Pairwise, ReplayCache, Tickets};
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{Error, ManualClock, OpenError};

use crate::support::jar::Jar;
use crate::support::wrap::link;
use crate::support::{MINUTE, SECOND, assert_err, memory, sealer};

fn flows(time: &ManualClock) -> (Flows, ClientLayer) {
    let sealer = sealer(time);
    let layer = ClientLayer::builder(sealer.clone()).store(StoreConfig::session("s"));
    (Flows::new(sealer, "login", MINUTE * 10).unwrap(), layer.build().unwrap())
}

#[tokio::test]
async fn sixty_abandoned_flows_leave_one_small_cookie_and_all_can_go_on() {
    let (time, mut jar, mut tokens) = (ManualClock::new(), Jar::default(), Vec::new());
    let (flows, layer) = flows(&time);
    for tab in 0..60 {
        tokens.push(
            jar.visit(&layer, async |s| flows.start(&s).await.unwrap().seal("p", &tab).unwrap())
                .await,
        );
        time.advance(SECOND * 9);
    }
    assert!(jar.0.len() == 1 && jar.header().len() < 200);
    let store = jar.open(&layer).store("s").unwrap();
    for (tab, token) in tokens.iter().enumerate() {
        assert_eq!(flows.resume::<usize>(&store, "p", token).await.unwrap().1, tab);
    }
    time.advance(MINUTE);
    assert_err!(
        flows.resume::<usize>(&store, "p", &tokens[0]).await,
        Error::Rejected(OpenError::Expired)
    );
}

#[tokio::test]
async fn a_token_is_bound_to_its_browser_its_part_and_its_run() {
    let time = ManualClock::new();
    let (flows, layer) = flows(&time);
    let flows = flows.single_use(ReplayCache::new(memory(&time)).unwrap());
    let [mine, theirs, blank] = [(); 3].map(|()| Jar::default().open(&layer).store("s").unwrap());
    flows.start(&theirs).await.unwrap();
    let (run, other_run) = (flows.start(&mine).await.unwrap(), flows.start(&mine).await.unwrap());
    let token = run.seal("step", "x").unwrap();
    for (browser, part) in [(&theirs, "step"), (&blank, "step"), (&mine, "upload")] {
        assert_err!(flows.resume::<String>(browser, part, &token).await, Error::Rejected(_));
    }
    let (resumed, _) = flows.resume::<String>(&mine, "step", &token).await.unwrap();
    assert_eq!(resumed.open::<u8>("upload", &run.seal("upload", &7).unwrap()).unwrap(), 7);
    assert_err!(
        resumed.open::<u8>("upload", &other_run.seal("upload", &7).unwrap()),
        Error::Rejected(_)
    );
    assert_err!(flows.resume::<String>(&mine, "step", &token).await, Error::Replayed);
}

#[tokio::test]
async fn either_kind_of_ticket_is_redeemed_once_by_its_audience() {
    let time = ManualClock::new();
    let store = link(&memory(&time));
    let sealed =
        Tickets::sealed(sealer(&time), ReplayCache::new(store.clone()).unwrap(), "code", MINUTE);
    for other_node in [Tickets::on_server(store.clone(), "code", MINUTE).unwrap(), sealed.unwrap()]
    {
        let tickets = other_node.clone().node_prefix("node-1").unwrap();
        let ticket = tickets.issue("wiki", "alice").await.unwrap();
        let body = ticket.strip_prefix("node-1.").unwrap();
        for (audience, ticket) in
            [("shop", &*ticket), ("wiki", body), ("wiki", &format!("node-2.{body}")), ("wiki", "")]
        {
            assert_err!(tickets.redeem::<String>(audience, ticket).await, Error::NotFound);
        }
        store.set_down(true);
        assert_err!(tickets.redeem::<String>("wiki", &ticket).await, Error::Unavailable(_));
        store.set_down(false);
        let outcomes = join_all((0..8).map(|_| other_node.redeem::<String>("wiki", &ticket))).await;
        assert_eq!(Vec::from_iter(outcomes.into_iter().flatten()), ["alice"]);

        let late = tickets.issue("wiki", "alice").await.unwrap();
        time.advance(MINUTE);
        assert_err!(tickets.redeem::<String>("wiki", &late).await, Error::NotFound);
    }
}

#[tokio::test]
async fn parallel_guesses_cannot_pass_a_lockout() {
    let time = ManualClock::new();
    let lockout =
        Lockout::new(link(&memory(&time))).unwrap().limits(3, MINUTE, MINUTE * 10).unwrap();
    let permitted = async |tries| {
        join_all((0..tries).map(|_| lockout.attempt("bob"))).await.iter().flatten().count()
    };
    assert_eq!(permitted(2).await, 2);
    time.advance(MINUTE);
    assert_eq!(permitted(40).await, 3);
    let end = time.now() + MINUTE * 10;
    time.advance(MINUTE * 9);
    assert_err!(lockout.attempt("bob").await, Error::Locked { until, .. } if until == end);
    assert_eq!(
        [lockout.locked_until("bob").await.unwrap(), lockout.locked_until("al").await.unwrap()],
        [Some(end), None]
    );
    time.advance(MINUTE);
    assert_eq!(permitted(4).await, 3);
    lockout.unlock("bob").await.unwrap();
    assert_eq!(permitted(1).await, 1);
}

#[tokio::test]
async fn a_right_password_does_not_reset_the_count_of_wrong_codes() {
    let unnamed = Lockout::new(memory(&ManualClock::new())).unwrap();
    let named = |name: &str| unnamed.clone().named(name);
    let codes = named("code").unwrap().limits(3, MINUTE, MINUTE).unwrap();
    let mut guesses = 0;
    for passwords in [&named("password").unwrap(), &unnamed].repeat(250) {
        for subject in ["bob", "codebob", "code:bob"] {
            passwords.attempt(subject).await.unwrap();
            passwords.unlock(subject).await.unwrap();
        }
        guesses += usize::from(codes.attempt("bob").await.is_ok());
    }
    assert_eq!(guesses, 3);
    assert_eq!(unnamed.locked_until("bob").await.unwrap(), None);
    named("code").unwrap().unlock("bob").await.unwrap();
    codes.attempt("bob").await.unwrap();

    named(&"n".repeat(64)).unwrap();
    for bad in ["", "a b", &"n".repeat(65)] {
        assert_err!(named(bad), Error::Config(_));
    }
}

#[tokio::test]
async fn pairwise_identifiers_are_stable_and_distinct() {
    let computed = Pairwise::computed("A".repeat(43).parse().unwrap());
    assert_eq!(
        computed.id("alice", "wiki").await.unwrap(),
        "4e4496dc623fd10febbcc4561bf228fdc2bf335a"
    );
    assert_err!(computed.replace("alice", "wiki").await, Error::Unsupported(_));
    let stored = Pairwise::on_server(link(&memory(&ManualClock::new()))).unwrap();
    for ids in [&computed, &stored] {
        let all = join_all(
            [("ab", "c"), ("ab", "c"), ("a", "bc")].map(|(user, service)| ids.id(user, service)),
        )
        .await;
        let all: Vec<_> = all.into_iter().map(Result::unwrap).collect();
        assert!(all[0] == all[1] && all[0] != all[2]);
    }
    let (old, new) =
        (stored.id("ab", "c").await.unwrap(), stored.replace("ab", "c").await.unwrap());
    assert!(old != new && stored.id("ab", "c").await.unwrap() == new);
}

#[tokio::test]
async fn a_forgotten_pairwise_identifier_leaves_no_record() {
    let store = memory(&ManualClock::new());
    let ids = Pairwise::on_server(store.clone()).unwrap();
    let kept = ids.id("bob", "wiki").await.unwrap();
    ids.id("ann", "wiki").await.unwrap();
    ids.forget("ann", "wiki").await.unwrap();
    let keys = sealstore::StorageService::keys(&store, "sealstore.pairwise", "").await.unwrap();
    assert_eq!((keys.len(), ids.id("bob", "wiki").await.unwrap()), (1, kept));
}
