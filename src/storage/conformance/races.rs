//! Atomicity under callers that race.

use std::sync::Arc;

use tokio::sync::Barrier;

use super::subject::Subject;
use crate::{Error, StorageExt};

const RACERS: usize = 8;
const ROUNDS: usize = 12;

/// Starts the racers together, and returns the numbers of those that won.
async fn race<F>(s: &Subject, racer: impl Fn(Subject, usize) -> F) -> Vec<usize>
where
    F: Future<Output = bool> + Send + 'static,
{
    let start = Arc::new(Barrier::new(RACERS));
    let spawn = |number| {
        let (start, run) = (start.clone(), racer(s.clone(), number));
        tokio::spawn(async move {
            start.wait().await;
            run.await.then_some(number)
        })
    };
    let outcomes = futures_util::future::join_all((0..RACERS).map(spawn)).await;
    outcomes.into_iter().filter_map(|outcome| outcome.expect("a racer failed")).collect()
}

pub(super) async fn one_create_wins(s: Subject) {
    for round in 0..ROUNDS {
        let winners = race(&s, |s, number| async move {
            match s.store.create(&s.context, "k", &number.to_string(), s.after(10)).await {
                Err(Error::AlreadyExists) => false,
                outcome => outcome.map(|_| true).unwrap(),
            }
        })
        .await;
        assert_eq!(winners.len(), 1);
        assert_eq!(s.value("k").await.unwrap(), winners[0].to_string());
        // Every other race is over an expired record.
        if round % 2 == 0 {
            s.advance(10);
        } else {
            s.store.delete(&s.context, "k", None).await.unwrap();
        }
    }
}

pub(super) async fn one_take_wins(s: Subject) {
    for _ in 0..ROUNDS {
        s.create("k", "v", None).await;
        let take =
            |s: Subject, _| async move { s.store.take(&s.context, "k").await.unwrap().is_some() };
        assert_eq!(race(&s, take).await.len(), 1);
    }
}

pub(super) async fn one_conditional_write_wins(s: Subject) {
    for _ in 0..ROUNDS {
        let version = Some(s.create("k", "v", None).await);
        let winners = race(&s, |s, number| async move {
            let outcome = match number % 2 {
                0 => s.store.update(&s.context, "k", "w", None, version).await.map(|_| true),
                _ => s.store.delete(&s.context, "k", version).await,
            };
            match outcome {
                Err(Error::VersionMismatch | Error::NotFound) => false,
                outcome => outcome.unwrap(),
            }
        })
        .await;
        assert_eq!(winners.len(), 1);
        assert_eq!(s.store.delete(&s.context, "k", None).await.unwrap(), winners[0] % 2 == 0);
    }
}

pub(super) async fn no_increment_is_lost(s: Subject) {
    race(&s, |s, _| async move {
        for _ in 0..ROUNDS {
            let next = s.store.modify_json::<usize, _>(&s.context, "n", |record| {
                Ok((record.map_or(0, |record| record.value) + 1, None))
            });
            next.await.unwrap();
            // A touch that rewrites the record must not bring back an older value.
            assert!(s.store.touch(&s.context, "n", s.after(60_000)).await.unwrap());
        }
        true
    })
    .await;
    assert_eq!(s.value("n").await.unwrap(), (RACERS * ROUNDS).to_string());
}
