//! How a node of the first release reads and writes the log.

use std::collections::HashSet;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use sealstore::storage::Version;
use sealstore::{Error, Result, StorageExt, StorageService, Timestamp};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::node::{SCOPE, SKEW};
use super::store::Link;

const CONTEXT: &str = "sealstore.revocation";

type Entry = (String, u64, Timestamp);

#[derive(Serialize, Deserialize)]
struct Head {
    epoch: String,
    first_page: u64,
    next_page: u64,
    stamp: u64,
    entries: Vec<Entry>,
}

/// It leaves the making of a new log to the other nodes.
pub struct Released {
    link: Link,
    cursor: (String, u64),
    known: HashSet<String>,
}

fn digest(token: usize) -> String {
    let mut hash = Sha256::new();
    for part in ["token", SCOPE, &token.to_string()] {
        hash.update((part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    BASE64_URL_SAFE_NO_PAD.encode(&hash.finalize()[..16])
}

impl Released {
    pub fn new(link: Link) -> Self {
        Self { link, cursor: Default::default(), known: HashSet::new() }
    }

    pub fn knows(&self, token: usize) -> bool {
        self.known.contains(&digest(token))
    }

    pub async fn refresh(&mut self) -> Result<()> {
        let (mut head, _) = self.head().await?;
        let seen = if self.cursor.0 == head.epoch { self.cursor.1 } else { 0 };
        for number in seen.max(head.first_page)..head.next_page {
            head.entries.extend(self.page(&head.epoch, number).await?);
        }
        self.known.extend(head.entries.into_iter().map(|entry| entry.0));
        self.cursor = (head.epoch, head.next_page);
        Ok(())
    }

    /// One attempt.
    pub async fn revoke(&self, token: usize, until: Timestamp) -> Result<()> {
        let (mut head, version) = self.head().await?;
        if head.entries.len() >= 64 {
            self.turn_page(&mut head).await?;
        }
        head.stamp = (head.stamp + 1).max(self.link.now().as_millis());
        head.entries.push((digest(token), head.stamp, until + SKEW));
        let text = serde_json::to_string(&head).unwrap();
        self.link.update(CONTEXT, "head", &text, None, Some(version)).await.map(drop)
    }

    async fn turn_page(&self, head: &mut Head) -> Result<()> {
        let full = std::mem::take(&mut head.entries);
        let until = full.iter().map(|entry| entry.2).max();
        let key = format!("{}.{}", head.epoch, head.next_page);
        self.link.put_json(CONTEXT, &key, &full, until).await?;
        for _ in (head.first_page..head.next_page).take(4) {
            let mut live = self.page(&head.epoch, head.first_page).await?;
            live.retain(|entry| entry.2 > self.link.now());
            if head.entries.len() + live.len() > 32 {
                break;
            }
            head.entries.extend(live);
            head.first_page += 1;
        }
        head.next_page += 1;
        Ok(())
    }

    async fn head(&self) -> Result<(Head, Version)> {
        let head = self.link.read_json(CONTEXT, "head").await?.ok_or(Error::NotFound)?;
        Ok((head.value, head.version))
    }

    async fn page(&self, epoch: &str, number: u64) -> Result<Vec<Entry>> {
        let page = self.link.read_json(CONTEXT, &format!("{epoch}.{number}")).await?;
        Ok(page.map(|page| page.value).unwrap_or_default())
    }
}
