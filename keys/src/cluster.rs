//! The sessions in the store that the nodes share. Their settings are not known here.

use std::sync::Arc;

use sealstore::backend::SealedStore;
use sealstore::operator::{Operator, Wrapping, list_wrapping};
use sealstore::state::Revocations;
use sealstore::{Error, ServerStorage};

use crate::Result;
use crate::cli::SourceArgs;
use crate::source::Source;

const NO_LIST: &str = "this store has no revocation list, so sessions in cookies live on; \
    if the nodes have one, check --store, --app and --table";

pub type Store = Arc<dyn ServerStorage>;

pub struct Cluster<'a> {
    args: &'a SourceArgs,
    pub plain: Store,
    pub list: Option<Revocations>,
}

impl<'a> Cluster<'a> {
    /// It starts no list where there is none. One in the wrong form would be unreadable to the nodes.
    pub async fn open(args: &'a SourceArgs) -> Result<Self> {
        let mut cluster = Self { args, plain: args.connect(false).await?, list: None };
        let log = match list_wrapping(&cluster.plain).await? {
            None => return Ok(cluster),
            Some(Wrapping::Plain) => cluster.plain.clone(),
            Some(Wrapping::Sealed) => cluster.sealed().await?,
        };
        cluster.list = Some(Revocations::builder(log).allow_eviction().start().await?);
        Ok(cluster)
    }

    pub fn warning(&self) -> Option<String> {
        self.list.is_none().then(|| NO_LIST.into())
    }

    /// Runs `work`, and runs it again through a `SealedStore` if the records turn out to be sealed.
    pub async fn sessions<T>(
        &self,
        work: impl AsyncFn(&Operator) -> sealstore::Result<T>,
    ) -> Result<T> {
        match work(&Operator::new(self.plain.clone(), self.list.clone())).await {
            Err(Error::Corrupt(_)) => {}
            outcome => return Ok(outcome?),
        }
        Ok(work(&Operator::new(self.sealed().await?, self.list.clone())).await?)
    }

    async fn sealed(&self) -> Result<Store> {
        if self.args.ring_file()?.is_none() && self.args.root_secrets()?.is_empty() {
            Err("the store's records are sealed; set SEALSTORE_ROOT_SECRET or SEALSTORE_KEYS")?;
        }
        let sealer =
            Source::beside_store(self.args).await?.sealer(self.args.app.as_deref()).await?;
        Ok(Arc::new(SealedStore::new(self.plain.clone(), sealer)?))
    }
}
