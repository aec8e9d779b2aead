//! The revocation list on PostgreSQL: its rate, a burst from afar, start-up, and catching up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use sealstore::backend::MemoryStore;
use sealstore::state::Revocations;
use sealstore::{Clock, ServerStorage, StorageService};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::harness::met;
use crate::launch::{Server, options};
use crate::memory::resident_bytes;

const LOG: &str = "sealstore.revocation";
const NODES: usize = 4;
const CALLERS_PER_NODE: usize = 250;
const ENTRIES: usize = 1_000_000;
const HOUR: Duration = Duration::from_secs(3600);

pub fn run() {
    let (runtime, server) = (tokio::runtime::Runtime::new().unwrap(), Server::postgres());
    runtime.block_on(async {
        let store = server.connect().await;
        catch_up(&server).await;
        store.delete_context(LOG).await.unwrap();
        burst_from_afar(&server).await;
        store.delete_context(LOG).await.unwrap();
        let writers = rate(&server).await;
        if let Some(each) = start_up(store.clone(), "made together").await {
            println!("{each:.0} bytes for each entry; target 100 {}", met(each <= 100.0));
        }
        // Only now, or the starting node would take their memory and seem to need none.
        drop(writers);
        store.delete_context(LOG).await.unwrap();
        fill_singly(&store).await;
        start_up(store, "made singly").await;
    });
}

async fn node(store: Arc<dyn ServerStorage>) -> Revocations {
    Revocations::builder(store).start().await.unwrap()
}

/// Each caller revokes `each` ids, one after another. It returns how many calls failed.
async fn revoke(nodes: &[Revocations], callers: usize, each: usize) -> usize {
    let until = Clock::system().now() + HOUR;
    let caller = |number: usize| {
        let list = nodes[number % nodes.len()].clone();
        tokio::spawn(async move {
            let mut failures = 0;
            for id in number * each..(number + 1) * each {
                failures +=
                    usize::from(list.revoke("bench", &id.to_string(), until).await.is_err());
            }
            failures
        })
    };
    join_all((0..callers).map(caller).collect::<Vec<_>>())
        .await
        .into_iter()
        .map(Result::unwrap)
        .sum()
}

async fn rate(server: &Server) -> Vec<Revocations> {
    let nodes = join_all((0..NODES).map(async |_| node(server.connect().await).await)).await;
    let (callers, began) = (NODES * CALLERS_PER_NODE, Instant::now());
    let failures = revoke(&nodes, callers, ENTRIES / callers).await;
    let rate = ENTRIES as f64 / began.elapsed().as_secs_f64();
    println!(
        "{ENTRIES} revocations over {NODES} nodes: {rate:.0} a second, {failures} failed; target 20000 {}",
        met(rate >= 20_000.0 && failures == 0)
    );
    join_all(nodes.iter().map(async |node| node.refresh().await.unwrap())).await;
    nodes
}

/// A million round trips would take long, so the log is made in memory and then copied.
async fn fill_singly(store: &Arc<dyn ServerStorage>) {
    let memory = MemoryStore::new().unwrap();
    assert_eq!(revoke(&[node(Arc::new(memory.clone())).await], 1, ENTRIES).await, 0);
    let keys = memory.keys(LOG, "").await.unwrap();
    assert!(keys.len() >= ENTRIES / 64);
    let copy = async |key: String| {
        let record = memory.read(LOG, &key).await.unwrap().unwrap();
        store.create(LOG, &key, &record.value, record.expires).await.unwrap();
    };
    stream::iter(keys).for_each_concurrent(8, copy).await;
}

/// Returns the bytes by which the process has grown for each entry.
async fn start_up(store: Arc<dyn ServerStorage>, how: &str) -> Option<f64> {
    let (before, began) = (resident_bytes(), Instant::now());
    let list = node(store).await;
    let (took, after) = (began.elapsed(), resident_bytes());
    for id in (0..ENTRIES).step_by(997) {
        assert!(list.is_revoked("bench", &id.to_string()).await.unwrap());
    }
    let verdict = met(took.as_secs() < 2);
    println!("starting with {ENTRIES} entries {how}: {took:.2?}; target 2s {verdict}");
    after.zip(before).map(|(after, before)| (after - before) / ENTRIES as f64)
}

/// A node that has missed 2,000 revocations gets 300 requests at once.
async fn catch_up(server: &Server) {
    let behind = Revocations::builder(server.connect().await).refresh_every(HOUR);
    let behind = behind.max_staleness(Duration::from_millis(100)).start().await.unwrap();
    assert_eq!(revoke(&[node(server.connect().await).await], 1, 2_000).await, 0);
    tokio::time::sleep(Duration::from_millis(200)).await;
    let (check, began) =
        (async |id: usize| behind.is_revoked("bench", &id.to_string()).await, Instant::now());
    assert!(join_all((1_700..2_000).map(check)).await.into_iter().all(Result::unwrap));
    let took = began.elapsed();
    println!(
        "300 checks after 2000 missed revocations: {took:.1?}; target 2s {}",
        met(took.as_secs() < 2)
    );
}

async fn burst_from_afar(server: &Server) {
    let (port, listener) =
        (server.processes[0].port, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let url =
        server.url.replace(&port.to_string(), &listener.local_addr().unwrap().port().to_string());
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            // A node may still be refreshing when the server stops.
            let Ok(upstream) = TcpStream::connect(("127.0.0.1", port)).await else { return };
            client.set_nodelay(true).and(upstream.set_nodelay(true)).unwrap();
            let (client, upstream) = (client.into_split(), upstream.into_split());
            tokio::spawn(relay(client.0, upstream.1, Duration::from_millis(15)));
            tokio::spawn(relay(upstream.0, client.1, Duration::ZERO));
        }
    });
    let nodes =
        join_all((0..NODES).map(async |_| node(options().connect(&url).await.unwrap()).await))
            .await;
    let (callers, began) = (NODES * 200, Instant::now());
    let failures = revoke(&nodes, callers, 1).await;
    println!(
        "{callers} revocations at once, 15 ms from the store: {:.2?}, {failures} failed; target 0 {}",
        began.elapsed(),
        met(failures == 0)
    );
}

async fn relay(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    delay: Duration,
) -> std::io::Result<()> {
    let mut buffer = vec![0; 1 << 20];
    while let length @ 1.. = from.read(&mut buffer).await? {
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        to.write_all(&buffer[..length]).await?;
    }
    Ok(())
}
