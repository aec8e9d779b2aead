//! No user's call waits on other users' traffic.

use std::time::Duration;

use futures_util::future::join_all;
use sealstore::state::{Sessions, WhenFull};
use sealstore::{Error, Result, StorageExt};
use tokio::time::{sleep, timeout};

use super::site::*;
use super::store::calls_in;
use crate::support::{HOUR, MINUTE, SECOND, assert_err};

fn summary(calls: Vec<Result<Duration>>) -> (Duration, Duration) {
    let times: Vec<_> = calls.into_iter().map(Result::unwrap).collect();
    (times.iter().sum::<Duration>() / times.len() as u32, times.into_iter().max().unwrap())
}

#[tokio::test(start_paused = true)]
async fn signing_out_others_takes_about_as_long_as_a_sign_out() {
    for (rate, time) in [(35, SECOND * 20), (1_000, SECOND * 6)] {
        let site = Site::new(Keeping::Cookies, millis(50));
        let nodes = site.nodes(10, |it| it).await;
        let others = traffic(&nodes, rate, time);
        let user = async |number: u32| {
            let node = &nodes[number as usize % nodes.len()];
            let name = number.to_string();
            let mut own = node.sign_in(&name).await?;
            let other = node.sign_in(&name).await?;
            sleep(time * number / 50).await;
            let (outcome, took) =
                timed(node.visit(&mut own, async |s| s.sign_out_others().await)).await;
            outcome?;
            assert!(node.is_in(&own).await && !node.is_in(&other).await);
            Ok(took)
        };
        let (mean, longest) = summary(join_all((0..30).map(user)).await);
        let plain = summary(others.await.unwrap());
        println!("at {rate} a second: {mean:?} and at most {longest:?}; a sign-out {plain:?}");
        assert!(mean < plain.0 * 2 + SECOND / 2 && longest.max(plain.1) < SECOND * 8);
    }
}

#[tokio::test(start_paused = true)]
async fn on_a_busy_log_one_of_two_who_sign_out_each_other_wins() {
    let site = Site::new(Keeping::Cookies, millis(50));
    let nodes = site.nodes(4, |it| it).await;
    let others = traffic(&nodes, 400, SECOND * 6);
    let pair = async |number: usize| {
        let name = number.to_string();
        let both = [&nodes[0], &nodes[number % 4]];
        let jars = join_all(both.map(async |node| node.sign_in(&name).await.unwrap())).await;
        sleep(millis(70) * number as u32).await;
        let asking = both.into_iter().zip(jars).map(async |(node, mut jar)| {
            node.visit(&mut jar, async |s| s.sign_out_others().await).await.map(|()| jar)
        });
        let (won, lost): (Vec<_>, Vec<_>) =
            join_all(asking).await.into_iter().partition(Result::is_ok);
        assert!(matches!(lost[..], [Err(Error::NotSignedIn)]), "{lost:?}");
        sleep(SECOND * 2).await;
        assert!(nodes[1].is_in(won[0].as_ref().unwrap()).await);
    };
    join_all((0..40).map(pair)).await;
    summary(others.await.unwrap());
}

#[tokio::test(start_paused = true)]
async fn another_users_cancelled_request_does_not_fail_signing_out_others() {
    for patience in (5..200).step_by(10) {
        let site = Site::new(Keeping::Cookies, millis(50));
        let node = site.node().await;
        let mut jar = node.sign_in("ann").await.unwrap();
        let until = site.store.now() + HOUR;
        let impatient = (0..12).map(async |number: u32| {
            sleep(millis(40) * number).await;
            _ = timeout(millis(patience), node.list().revoke("t", "1", until)).await;
        });
        let own = node.visit(&mut jar, async |s| s.sign_out_others().await);
        tokio::join!(own, join_all(impatient)).0.unwrap();
        assert!(node.is_in(&jar).await);
    }
}

#[tokio::test(start_paused = true)]
async fn twenty_nodes_far_from_the_store_reach_no_deadline() {
    for keeping in [Keeping::Cookies, Keeping::Cached] {
        let site = Site::new(keeping, millis(400));
        let nodes = site.nodes(20, |it| it).await;
        // The news of endings is written only while somebody listens.
        let _listener = nodes[0].connect(&nodes[0].sign_in("ann").await.unwrap()).await;
        let (mean, longest) = summary(traffic(&nodes, 35, SECOND * 60).await.unwrap());
        println!("{keeping:?}: {mean:?} and at most {longest:?}");
        assert!(mean < SECOND * 10);
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_ends_sessions_gives_up_at_its_deadline() {
    for keeping in KEEPINGS {
        for call in 0..7 {
            let site = Site::new(keeping, Duration::ZERO);
            let node = site.node().await;
            let jar = node.sign_in("ann").await.unwrap();
            let other = node.id(&node.sign_in("ann").await.unwrap()).await;
            let mut session = node.session(&jar).await.unwrap();
            node.link.set(|it| it.round_trip = HOUR);
            let (outcome, took) = timed(async {
                match call {
                    0 => session.sign_out().await,
                    1 => session.sign_out_others().await,
                    2 => session.sign_out_device(&other).await,
                    3 => session.sign_in("bob").await,
                    4 => node.sessions.revoke_session(&other).await,
                    5 => node.sessions.revoke_user("ann").await,
                    _ => node.sessions.erase_user("ann").await,
                }
            })
            .await;
            assert_err!(outcome, Error::Unavailable(_));
            assert_eq!(took.as_secs(), 30, "{keeping:?}, call {call}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn compaction_runs_in_the_background() {
    let site = Site::new(Keeping::Cookies, millis(2));
    let node = site.node().await;
    let mut most = 0;
    for token in 0..3_000 {
        // Each has expired by the next page.
        let until = site.store.now() - MINUTE * 20;
        let call = node.list().revoke("t", &token.to_string(), until).await;
        call.unwrap();
        let live = async { node.list().revoke("t", "again", until + HOUR * 9).await.unwrap() };
        most = most.max(calls_in(live).await);
    }
    assert!(most <= 3, "one revocation made {most} calls");
    assert!(site.node().await.link.take_calls() < 20);
}

#[tokio::test(start_paused = true)]
async fn five_hundred_sign_ins_at_once_to_one_account_all_get_an_answer() {
    for keeping in KEEPINGS {
        for when_full in [WhenFull::EndOldest, WhenFull::RefuseNewest] {
            let site = Site::new(keeping, millis(20));
            let nodes = site.nodes(4, |it| it.limit(5, when_full)).await;
            let sign_in = |number: usize| {
                let node = nodes[number % 4].clone();
                tokio::spawn(async move { node.sign_in("ann").await })
            };
            let mut live = 0;
            let outcomes = join_all((0..500).map(sign_in)).await;
            sleep(SECOND * 3).await;
            for outcome in outcomes {
                match outcome.unwrap() {
                    Ok(jar) => live += usize::from(nodes[0].is_in(&jar).await),
                    Err(Error::TooManySessions) if when_full == WhenFull::RefuseNewest => {}
                    Err(error) => panic!("{keeping:?}, {when_full:?}: {error}"),
                }
            }
            assert_eq!(live, 5, "{keeping:?}, {when_full:?}");
            assert_eq!(nodes[1].sessions.devices("ann").await.unwrap().len(), 5);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_session_beyond_the_hundredth_costs_few_reads() {
    let site = Site::new(Keeping::Cached, Duration::ZERO);
    let node = site.node_with(|it: Sessions| it.idle_timeout(HOUR)).await;
    for _ in 0..100 {
        node.sign_in("ann").await.unwrap();
    }
    sleep(MINUTE * 2).await;
    assert!(calls_in(node.sign_in("ann")).await < 8);
    let mut extra = node.sign_in("ann").await.unwrap();
    for _ in 0..40 {
        sleep(MINUTE * 2).await;
        assert!(calls_in(node.visit(&mut extra, async |_| Ok(()))).await < 8);
    }
    // The others have gone idle, so it has joined the list.
    let devices = node.sessions.devices("ann").await.unwrap();
    assert_eq!(devices.into_iter().map(|it| it.id).collect::<Vec<_>>(), [node.id(&extra).await]);
}
