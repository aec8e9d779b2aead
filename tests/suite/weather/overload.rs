//! Calls that reach their deadline, or come close to it, harm nothing else.

use std::time::Duration;

use futures_util::future::join_all;
use sealstore::Result;
use tokio::time::{Instant, sleep};

use super::site::*;
use crate::support::SECOND;
use crate::support::jar::Jar;

/// `revoke_session` at a steady rate. It gives the failures among the calls of each ten seconds.
async fn failures(nodes: &[Node], rate: u32, seconds: u32) -> Vec<usize> {
    let began = Instant::now();
    let mut calls = Vec::new();
    for number in 0..rate * seconds {
        tokio::time::sleep_until(began + SECOND * number / rate).await;
        let sessions = nodes[number as usize % nodes.len()].sessions.clone();
        calls.push(tokio::spawn(async move { sessions.revoke_session(&number.to_string()).await }));
    }
    let outcomes: Vec<Result<()>> =
        join_all(calls).await.into_iter().map(|it| it.unwrap()).collect();
    let failed = |calls: &[Result<()>]| calls.iter().filter(|it| it.is_err()).count();
    outcomes.chunks(rate as usize * 10).map(failed).collect()
}

async fn after_a_stall(keeping: Keeping, deadline: Duration, stall: Duration) -> Vec<usize> {
    let site = Site::new(keeping, millis(50));
    let node = site.node_with(|it| it.ending_timeout(deadline)).await;
    let _listener = node.connect(&node.sign_in("ann").await.unwrap()).await;
    let stalling = async {
        sleep(SECOND).await;
        // Calls that begin in this fifth of a second hang.
        node.link.set(|it| it.round_trip = stall * 2);
        sleep(millis(200)).await;
        node.link.set(|it| it.round_trip = millis(50));
    };
    tokio::join!(failures(std::slice::from_ref(&node), 35, 90), stalling).0
}

#[tokio::test(start_paused = true)]
async fn sign_outs_work_again_after_one_call_has_hung() {
    let default = after_a_stall(Keeping::Cookies, SECOND * 30, SECOND * 35).await;
    let short = after_a_stall(Keeping::Cookies, SECOND * 2, SECOND * 3).await;
    let feed = after_a_stall(Keeping::Cached, SECOND * 2, SECOND * 3).await;
    println!("failures of 350: default {default:?}, short {short:?}, feed {feed:?}");
    assert_eq!([default[8], short[8], feed[8]], [0; 3]);
}

#[tokio::test(start_paused = true)]
async fn sign_outs_work_again_after_the_store_was_slow_for_a_while() {
    let site = Site::new(Keeping::Cookies, millis(50));
    let nodes = site.nodes(20, |it| it).await;
    let slowness = async {
        nodes.iter().for_each(|node| node.link.set(|it| it.round_trip = millis(1_500)));
        sleep(SECOND * 50).await;
        nodes.iter().for_each(|node| node.link.set(|it| it.round_trip = millis(100)));
    };
    let failed = tokio::join!(failures(&nodes, 100, 90), slowness).0;
    assert!(failed[0] > 0 && failed[8] == 0, "{failed:?}");
}

#[tokio::test(start_paused = true)]
async fn on_twenty_nodes_far_from_the_store_a_session_takes_a_new_id_in_time() {
    let mut lost = Vec::new();
    for keeping in KEEPINGS {
        for call in ["sign_out_others", "reauthenticate"] {
            let site = Site::new(keeping, millis(400));
            let nodes = site.nodes(20, |it| it).await;
            let _listener = nodes[0].connect(&nodes[0].sign_in("x").await.unwrap()).await;
            let jars = (0..60).map(async |n| nodes[n % 20].sign_in(&n.to_string()).await.unwrap());
            let jars = join_all(jars).await;
            let others = async {
                let unlisted: Vec<_> =
                    nodes.iter().map(|it| Node { list: None, ..it.clone() }).collect();
                traffic(&unlisted, 35, SECOND * 70).await.unwrap()
            };
            let user = async |(number, mut jar): (usize, Jar)| {
                sleep(SECOND * 10 + millis(500) * number as u32).await;
                let node = &nodes[number % 20];
                let (outcome, took) = timed(node.visit(&mut jar, async |s| match call {
                    "sign_out_others" => s.sign_out_others().await,
                    _ => s.reauthenticate("key").await,
                }))
                .await;
                sleep(SECOND * 3).await;
                (outcome.is_err(), !node.is_in(&jar).await, took)
            };
            let (others, users) =
                tokio::join!(others, join_all(jars.into_iter().enumerate().map(user)));
            let failed = users.iter().filter(|it| it.0).count();
            let out = users.iter().filter(|it| it.1).count();
            let longest = users.iter().map(|it| it.2).max().unwrap();
            let plain = others.iter().filter(|it| it.is_err()).count();
            println!(
                "{keeping:?} {call}: {failed} of 60 failed, {out} signed out, {longest:?}; {plain} plain"
            );
            lost.push(failed + out);
        }
    }
    // Chance decides each race, so one call in hundreds may still be late.
    assert!(lost.iter().sum::<usize>() <= 2, "{lost:?}");
}
