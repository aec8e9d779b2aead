//! Small messages for all running nodes.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{OnceCell, broadcast};
use tokio::time::{Instant, sleep, timeout};

use crate::background::Outage;
use crate::encoding::check_label;
use crate::storage::feed::{Cursor, Feed};
use crate::{Error, Result, ServerStorage};

const MAX_TOPIC: usize = 64;
const MAX_MESSAGE: usize = 1024;
const READ_EVERY: Duration = Duration::from_millis(400);
/// How long a node goes without news before it says that it may have missed some.
const PATIENCE: Duration = Duration::from_millis(1800);
/// More than one read of the feed can bring.
const BACKLOG: usize = 2048;

/// What a [`Subscription`] receives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// A message on its topic.
    Message(String),
    /// Messages may have been lost or held up, so drop everything that they could be about.
    Missed,
}

/// A topic and a message with a space between, or `None` for [`Notice::Missed`].
type News = Option<Arc<str>>;

/// The notices on one topic. [`Node::subscribe`](super::Node::subscribe) makes one.
pub struct Subscription {
    topic: String,
    news: broadcast::Receiver<News>,
}

impl Subscription {
    /// The next notice, or `None` once the node has stopped. Cancelling it loses nothing.
    pub async fn recv(&mut self) -> Option<Notice> {
        loop {
            match self.news.recv().await {
                Ok(Some(line)) => match line.split_once(' ') {
                    Some((topic, message)) if topic == self.topic => {
                        return Some(Notice::Message(message.into()));
                    }
                    _ => {}
                },
                Ok(None) | Err(RecvError::Lagged(_)) => return Some(Notice::Missed),
                Err(RecvError::Closed) => return None,
            }
        }
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("topic", &self.topic).finish_non_exhaustive()
    }
}

pub(super) struct Notices {
    feed: Arc<Feed>,
    /// Never read. The sender belongs to the listening task, so that subscriptions end with that.
    news: OnceCell<broadcast::Receiver<News>>,
}

/// The work of reading the feed for all of a node's subscriptions.
pub(super) struct Listener(Arc<Feed>, Cursor, broadcast::Sender<News>);

impl Notices {
    pub(super) fn new(store: Arc<dyn ServerStorage>) -> Self {
        Self { feed: Arc::new(Feed::new(store, "notices")), news: OnceCell::new() }
    }

    pub(super) async fn publish(&self, topic: &str, message: &str) -> Result<()> {
        check_label("a topic", topic, MAX_TOPIC)?;
        Error::check_size("a notice", message.len(), MAX_MESSAGE)?;
        self.feed.publish(vec![format!("{topic} {message}")]).await
    }

    /// The first call gives `start` the work of listening.
    pub(super) async fn subscribe(
        &self,
        topic: &str,
        start: impl FnOnce(Listener),
    ) -> Result<Subscription> {
        check_label("a topic", topic, MAX_TOPIC)?;
        let listen = async || {
            let (mut cursor, (sender, news)) = (Cursor::default(), broadcast::channel(BACKLOG));
            self.feed.read(&mut cursor).await?;
            start(Listener(self.feed.clone(), cursor, sender));
            Result::<_>::Ok(news)
        };
        let news = self.news.get_or_try_init(listen).await?.resubscribe();
        Ok(Subscription { topic: topic.into(), news })
    }
}

impl Listener {
    pub(super) async fn run(self) {
        let Self(feed, mut cursor, sender) = self;
        let (mut outage, mut told) = (Outage::new("read notices"), Instant::now());
        loop {
            let mut read = std::pin::pin!(async {
                sleep(READ_EVERY).await;
                (Instant::now(), feed.read(&mut cursor).await)
            });
            let (began, outcome) = loop {
                match timeout(PATIENCE.saturating_sub(told.elapsed()), &mut read).await {
                    Ok(done) => break done,
                    Err(_) => (told, _) = (Instant::now(), sender.send(None)),
                }
            };
            let Some(news) = outage.note(outcome) else { continue };
            match news {
                Some(lines) => lines.into_iter().for_each(|it| _ = sender.send(Some(it.into()))),
                None => _ = sender.send(None),
            }
            told = told.max(began);
        }
    }
}
