//! Jobs on the leader, and steps that run once.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use sealstore::backend::SealedStore;
use sealstore::cluster::{Node, NodeBuilder, NodeState};
use sealstore::{Error, ManualClock, ServerStorage, StorageExt};
use tokio::time::{Instant, sleep};

use super::{ROOT, shared, store};
use crate::support::wrap::link;
use crate::support::{HOUR, MINUTE, SECOND, assert_err, sealer};

/// The second at which it began, its token, and whether it is under way or has finished.
type Run = (u64, u64, &'static str);

#[derive(Clone)]
struct Runs(Instant, Arc<Mutex<Vec<Run>>>);

struct Running(Runs, usize);

impl Drop for Running {
    fn drop(&mut self) {
        let state = &mut self.0.1.lock()[self.1].2;
        *state = if *state == "running" { "cancelled" } else { state };
    }
}

impl Runs {
    fn new() -> Self {
        Self(Instant::now(), Arc::default())
    }

    async fn run(self, token: u64, takes: Duration) {
        let running = {
            let mut runs = self.1.lock();
            assert!(runs.iter().all(|run| run.2 != "running" && run.1 <= token), "{runs:?}");
            runs.push((self.0.elapsed().as_secs(), token, "running"));
            Running(self.clone(), runs.len() - 1)
        };
        sleep(takes).await;
        self.1.lock()[running.1].2 = "done";
    }

    fn node(&self, store: impl ServerStorage + 'static, takes: Duration) -> NodeBuilder {
        let runs = self.clone();
        Node::builder(store, "n${sequence:}").job("report", HOUR, move |token| {
            let run = runs.clone().run(token, takes);
            async {
                run.await;
                Ok(())
            }
        })
    }

    /// The minute at which each began, and how it stands.
    fn seen(&self) -> Vec<(u64, &'static str)> {
        self.1.lock().iter().map(|run| (run.0 / 60, run.2)).collect()
    }
}

async fn up(node: NodeBuilder) -> Node {
    let node = node.join().await.unwrap();
    node.mark_up().await.unwrap();
    node
}

#[tokio::test(start_paused = true)]
async fn a_job_keeps_its_schedule_while_leaders_die_and_makes_up_for_a_gap_once() {
    let (store, runs, mut nodes) = (store(), Runs::new(), Vec::new());
    for _ in 0..3 {
        nodes.push(up(runs.node(store.clone(), SECOND)).await);
    }
    while !nodes.is_empty() {
        sleep(MINUTE * 50).await;
        nodes.retain(|node| !node.is_leader());
    }
    sleep(MINUTE * 160).await;
    let _late = up(runs.node(store, SECOND)).await;
    sleep(HOUR).await;
    assert_eq!(runs.seen(), [0, 60, 120, 310, 360].map(|minute| (minute, "done")));
}

#[tokio::test(start_paused = true)]
async fn a_run_is_cancelled_with_the_lease_and_started_once_more() {
    let (store, runs, mut nodes) = (store(), Runs::new(), Vec::new());
    for _ in 0..3 {
        let link = link(&store);
        nodes.push((up(runs.node(link.clone(), MINUTE * 10)).await, link));
    }
    for _ in 0..2 {
        sleep(MINUTE * 2).await;
        nodes.iter().find(|(node, _)| node.is_leader()).unwrap().1.set_down(true);
    }
    sleep(MINUTE).await;
    let last = store.read_json::<serde_json::Value>("sealstore.cluster", "job.report").await;
    assert_eq!(last.unwrap().unwrap().value["starts"], 0, "the run is given up, and reported once");
    sleep(MINUTE * 69).await;
    assert_eq!(runs.seen(), [(0, "cancelled"), (2, "cancelled"), (60, "done")]);
    assert!(runs.1.lock().is_sorted_by(|earlier, later| earlier.1 < later.1));
}

#[tokio::test(start_paused = true)]
async fn a_job_that_fails_or_panics_stops_nothing_else() {
    let runs = Runs::new();
    let node = runs.node(store(), SECOND).job("fails", MINUTE, async |_| Err("no".into())).job(
        "panics",
        HOUR,
        async |_| panic!("on purpose"),
    );
    let node = node.join().await.unwrap();
    sleep(MINUTE * 5).await;
    node.mark_up().await.unwrap();
    sleep(MINUTE * 61).await;
    assert!(node.is_leader() && runs.seen() == [(5, "done"), (65, "done")]);

    let twice = runs.node(store(), SECOND).job("report", HOUR, async |_| Ok(()));
    assert_err!(twice.join().await, Error::Config(_));
    let never = Node::builder(store(), "n").job("j", Duration::ZERO, async |_| Ok(()));
    assert_err!(never.join().await, Error::Config(_));
}

#[tokio::test(start_paused = true)]
async fn a_step_runs_once_while_the_others_wait_and_passes_on_if_it_fails() {
    let (runs, sealer) = (Runs::new(), sealer(&ManualClock::new()));
    let store = SealedStore::new(store(), sealer.clone()).unwrap();
    let join = async || Node::builder(store.clone(), "n${sequence:}").join().await.unwrap();
    let node = join().await;
    let failed = node.once("v2", async |_| Err("no such table".into())).await;
    assert_err!(failed, Error::StepFailed(why) if why.contains("no such table"));
    let killed = node.once("v2", |_| std::future::pending());
    assert!(tokio::time::timeout(MINUTE, killed).await.is_err());

    let migrate = async || {
        let step = async |token| {
            runs.clone().run(token, MINUTE).await;
            Ok(())
        };
        let ran = join().await.once("v2", step).await.unwrap();
        assert_eq!(runs.seen(), [(1, "done")]);
        ran
    };
    assert_eq!(join_all([(); 5].map(|()| migrate())).await.iter().filter(|&&ran| ran).count(), 1);

    let mut ring = (*sealer.ring()).clone();
    ring.revoke(ring.active_key(sealer.now()), sealer.now()).unwrap();
    sealer.set_ring(ring);
    assert!(!migrate().await);
}

#[tokio::test(start_paused = true)]
async fn a_node_shows_its_address_and_can_be_removed_once_it_is_down() {
    let node = Node::builder(store(), "n").address("10.0.0.1:80").version("1.2");
    let node = node.join().await.unwrap();
    let member = node.registry().members().await.unwrap().remove(0);
    assert_eq!([member.address.unwrap(), member.version.unwrap()], ["10.0.0.1:80", "1.2"]);
    assert_err!(node.registry().remove("n").await, Error::InvalidInput(_));
    node.shut_down().await.unwrap();
    assert_eq!(node.registry().members().await.unwrap()[0].state, NodeState::Down);
    node.registry().remove("n").await.unwrap();
    assert!(node.registry().members().await.unwrap().is_empty());
    assert_err!(node.registry().remove("n").await, Error::NotFound);
    assert_err!(Node::builder(store(), "n").address("a\nb").join().await, Error::Config(_));
}

#[tokio::test(start_paused = true)]
async fn processes_that_are_no_nodes_add_one_key_in_each_interval() {
    let (store, mut sealers) = (store(), Vec::new());
    for _ in 0..4 {
        let ring = shared(store.clone(), &[ROOT]).rotate_every(MINUTE, SECOND * 5).unwrap();
        sealers.push(ring.sealer().await.unwrap());
    }
    sleep(SECOND * 210).await;
    assert!(sealers.iter().all(|sealer| sealer.ring().keys(store.now()).len() == 4));
    assert_err!(shared(store, &[ROOT]).rotate_every(MINUTE, HOUR), Error::Config(_));
}
