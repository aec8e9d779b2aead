//! Running as many identical nodes: who is alive, who leads, and one ring for all.
//!
//! Nodes only coordinate through the store, which does its own replication. It must not evict.
//!
//! ```
//! use std::time::Duration;
//! use sealstore::cluster::{Node, SharedRing};
//!
//! # #[tokio::main] async fn main() -> sealstore::Result<()> {
//! # let (url, root_secret) = ("memory:", "A".repeat(43));
//! let store = sealstore::backend::connect(url).await?;
//! let ring = SharedRing::new(store.clone(), [root_secret.parse()?])?;
//! let sealer = ring.sealer().await?; // for the `ClientLayer`
//!
//! let node = Node::builder(store, "web-${sequence:0:99:%02d}")
//!     .rotate(ring, Duration::from_secs(86_400), Duration::from_secs(3600))
//!     .join()
//!     .await?;
//! node.mark_up().await?;
//! assert_eq!(node.id(), "web-00");
//! node.shut_down().await?;
//! # Ok(()) }
//! ```

mod builder;
mod contact;
mod expression;
mod following;
mod housekeeping;
mod jobs;
mod lease;
mod membership;
mod node;
mod notices;
mod registry;
mod settings;
mod shared_ring;

pub use builder::NodeBuilder;
pub use lease::{Lease, Leases};
pub use node::Node;
pub use notices::{Notice, Subscription};
pub use registry::{Member, MemberWatch, NodeState, Registry};
pub use shared_ring::SharedRing;

const CONTEXT: &str = crate::storage::contexts::CLUSTER;
