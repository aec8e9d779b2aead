//! A stand-in for what lies between a node and its server: a name that moves, a NAT, a slow path.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;

pub struct Relay {
    pub port: u16,
    /// Where new connections go. Those that are open stay where they are.
    pub upstream: AtomicU16,
    /// How long a new connection takes to carry its first byte.
    pub setup_millis: AtomicU64,
    forget: Notify,
}

impl Relay {
    pub async fn start(upstream: u16) -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Arc::new(Self {
            port: listener.local_addr().unwrap().port(),
            upstream: upstream.into(),
            setup_millis: 0.into(),
            forget: Notify::new(),
        });
        let shared = relay.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(shared.clone().carry(client));
            }
        });
        relay
    }

    /// Stops carrying the open connections, and tells neither end.
    pub fn forget_connections(&self) {
        self.forget.notify_waiters();
    }

    async fn carry(self: Arc<Self>, mut client: TcpStream) -> std::io::Result<()> {
        let forgotten = self.forget.notified();
        tokio::time::sleep(Duration::from_millis(self.setup_millis.load(SeqCst))).await;
        let mut server = TcpStream::connect(("127.0.0.1", self.upstream.load(SeqCst))).await?;
        tokio::select! {
            biased;
            () = forgotten => std::future::pending().await,
            copied = copy_bidirectional(&mut client, &mut server) => copied.map(drop),
        }
    }
}
