//! No client can fill the log.

use std::time::Duration;

use sealstore::Error;
use tokio::time::sleep;

use super::site::*;
use crate::support::jar::Jar;
use crate::support::{HOUR, MINUTE, assert_err};

async fn log_entries(site: &Site) -> usize {
    let count = |(key, record): (String, sealstore::storage::Record)| {
        let value: serde_json::Value = serde_json::from_str(&record.value).unwrap();
        let entries = if key == "head" { &value["entries"] } else { &value };
        entries.as_array().unwrap().len()
    };
    site.back_up(LOG).await.into_iter().map(count).sum()
}

#[tokio::test(start_paused = true)]
async fn past_its_allowance_signing_out_others_ends_all_sessions_and_makes_no_new_id() {
    let site = Site::new(Keeping::Cookies, Duration::ZERO);
    let node = site.node_with(|it| it.limit_sign_ins(2, HOUR)).await;
    let mut jar = node.sign_in("ann").await.unwrap();
    let mut copies = Vec::new();
    for _ in 0..2 {
        copies.push(jar.clone());
        node.visit(&mut jar, async |s| s.sign_out_others().await).await.unwrap();
    }
    let phone = node.sign_in("ann").await.unwrap();
    let third = node.visit(&mut jar, async |s| s.sign_out_others().await).await;
    assert_err!(third, Error::Locked { .. });
    assert!(!node.is_in(&jar).await && !node.is_in(&phone).await);

    sleep(MINUTE * 2).await;
    for mut copy in copies {
        node.visit(&mut copy, async |s| s.sign_out().await).await.unwrap();
    }
    // Three sweeps and two old ids. A sweep that ends before the last may be written again.
    assert!((5..=8).contains(&log_entries(&site).await));
}

#[tokio::test(start_paused = true)]
async fn visitors_on_a_server_add_no_entries() {
    let site = Site::new(Keeping::CachedWithList, Duration::ZERO);
    let node = site.node_with(|it| it.limit_sign_ins(2, HOUR)).await;
    for _ in 0..30 {
        let leave = async |s: &mut sealstore::state::Session| {
            s.insert("last_page", "/logout").await?;
            s.sign_out().await
        };
        node.visit(&mut Jar::default(), leave).await.unwrap();
    }
    assert_eq!(log_entries(&site).await, 0);
}
