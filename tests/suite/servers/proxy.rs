//! A TCP relay in front of a test's server, which counts requests and plays the network's faults.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::SeqCst};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::launch::Server;

#[derive(Default)]
pub struct Proxy {
    /// Sends of more than a ping.
    pub requests: AtomicUsize,
    /// Makes the next such request reach the server, and closes the connection in place of its reply.
    pub lose_reply: AtomicBool,
    /// Where new connections go. Changing it is like moving a name: open connections stay.
    pub upstream: AtomicU16,
    /// Raising it silences the open connections without closing them, as a NAT does.
    pub era: AtomicUsize,
}

/// Redis is pinged with `INFO`.
const LONGEST_PING: usize = 32;

impl Proxy {
    /// Points the server's URL at a new relay, and returns that.
    pub async fn insert(server: &mut Server) -> Arc<Self> {
        let upstream = server.processes[0].port;
        let (proxy, port) = Self::start(upstream).await;
        server.url = server.url.replace(&upstream.to_string(), &port.to_string());
        proxy
    }

    pub async fn start(upstream: u16) -> (Arc<Self>, u16) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (proxy, port) = (Arc::new(Self::default()), listener.local_addr().unwrap().port());
        proxy.upstream.store(upstream, SeqCst);
        let shared = proxy.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(shared.clone().relay(client));
            }
        });
        (proxy, port)
    }

    async fn relay(self: Arc<Self>, mut client: TcpStream) -> std::io::Result<()> {
        let (upstream, era) = (self.upstream.load(SeqCst), self.era.load(SeqCst));
        let mut server = TcpStream::connect(("127.0.0.1", upstream)).await?;
        let (mut up, mut down, mut losing) = (vec![0; 65_536], vec![0; 65_536], false);
        loop {
            tokio::select! {
                read = client.read(&mut up) => {
                    let len @ 1.. = read? else { return Ok(()) };
                    if self.era.load(SeqCst) != era {
                        continue;
                    }
                    if len > LONGEST_PING {
                        self.requests.fetch_add(1, SeqCst);
                        losing |= self.lose_reply.swap(false, SeqCst);
                    }
                    server.write_all(&up[..len]).await?;
                }
                read = server.read(&mut down) => {
                    let (len @ 1.., false) = (read?, losing) else { return Ok(()) };
                    client.write_all(&down[..len]).await?;
                }
            }
        }
    }
}
