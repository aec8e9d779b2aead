//! A key for development, which a release build refuses.

use std::fs;
use std::path::Path;

use super::Sealer;
use crate::keyring::{KeyFile, KeyRing};
use crate::{Clock, Error, Result};

const FOLDER: &str = ".sealstore";

impl Sealer {
    /// A sealer for development. Its key is made on first use, in a folder `.sealstore` of the
    /// current directory that git ignores, so a restart signs nobody out.
    ///
    /// It says so on standard error at each call, and **fails in a release build**. For production,
    /// use [`from_file`](Self::from_file) or a [`SharedRing`](crate::cluster::SharedRing).
    pub fn for_development() -> Result<Self> {
        in_folder(Path::new(FOLDER), cfg!(debug_assertions))
    }
}

fn in_folder(folder: &Path, is_debug_build: bool) -> Result<Sealer> {
    if !is_debug_build {
        return Err(Error::Config(
            "`Sealer::for_development` is refused in a release build; make a ring with \
             `sealstore-keys init --keys FILE`, and load it with `Sealer::from_file`"
                .into(),
        ));
    }
    let ignore =
        fs::create_dir_all(folder).and_then(|()| fs::write(folder.join(".gitignore"), "*\n"));
    ignore
        .map_err(|error| Error::KeyRing(format!("cannot write {}: {error}", folder.display())))?;
    let path = folder.join("dev-keys.json");
    KeyFile::new(&path).create(&KeyRing::generate(Clock::system().now())?)?;
    // An application this young has no log yet.
    eprintln!("sealstore: using the development key in {}; not for production", path.display());
    Sealer::from_file(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_lasts_is_ignored_by_git_and_is_refused_in_a_release_build() {
        let project = tempfile::tempdir().unwrap();
        let folder = project.path().join(FOLDER);
        let key = || in_folder(&folder, true).unwrap().ring().export_with_secrets();
        assert_eq!(key(), key());
        assert_eq!(fs::read_to_string(folder.join(".gitignore")).unwrap(), "*\n");
        let refusal = format!("{:?}", in_folder(&folder, false).unwrap_err());
        assert!(refusal.starts_with("bad configuration: `Sealer::for_development` is refused"));
    }
}
