//! Moving values that are sealed at rest to the active key.

use sealstore::backend::SealedStore;

use crate::Result;
use crate::cli::SourceArgs;
use crate::output::Output;
use crate::source::Source;

pub async fn run(args: &SourceArgs, url: Option<String>, contexts: &[String]) -> Result<Output> {
    let source = Source::new(args, false).await?;
    let store = match (url, &source) {
        (Some(url), _) => args.connect_to(&url, false).await?,
        (None, Source::Store(..)) => args.connect(false).await?,
        (None, _) => return Err("say where the records are; pass --in URL".into()),
    };
    let store = SealedStore::new(store, source.sealer(args.app.as_deref()).await?)?;
    let mut moved = store.reseal_library().await?;
    for context in contexts {
        moved += store.reseal(context).await?;
    }
    Ok(Output::account(match moved {
        0 => "Nothing to do: no value here is under a replaced key. If you expected some, check \
              --app and --table, and that `rotate --now` came first."
            .into(),
        _ => format!("Moved {moved} values to the active key."),
    }))
}
