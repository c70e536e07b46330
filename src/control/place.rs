//! Turns the paths that a user types into paths within trees. This runs in the user's process, not in the daemon.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::{Context, Error, Result};
use crate::fs::MountEntry;
use crate::text::{escape, show, unescape};

/// A path within one of the store's trees.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TreePath {
    /// A snapshot's or fork's name. None: the tree at the mount's root, or main if there is no mount.
    pub tree: Option<String>,
    /// From the tree's root, escaped. Empty for the root itself.
    pub path: String,
}

impl TreePath {
    pub fn bytes(&self) -> Vec<u8> {
        unescape(&self.path)
    }

    /// `path` is counted from the filesystem's root.
    fn within(path: &Path) -> Result<Self> {
        let mut names: Vec<&[u8]> = Vec::new();
        for component in path.components() {
            match component {
                Component::Normal(name) => names.push(name.as_bytes()),
                Component::ParentDir if names.pop().is_none() => return Err(outside(path)),
                _ => {}
            }
        }
        match names[..] {
            [b".molt", b"snapshots" | b"forks", tree, ref rest @ ..] => {
                Ok(Self { tree: Some(escape(tree)), path: escape(&rest.join(&b'/')) })
            }
            [b".molt", ..] => Err(outside(path)),
            _ => Ok(Self { tree: None, path: escape(&names.join(&b'/')) }),
        }
    }
}

fn outside(path: &Path) -> Error {
    let hint = "give a path inside the mount, or one that is counted from the tree's root";
    Error::invalid(format!("{} is in none of the store's trees", show(path)), hint)
}

/// Where the user is, with respect to the store.
#[derive(Default)]
pub struct Surroundings {
    /// None if the store was named by its data file.
    pub mount: Option<MountEntry>,
}

impl Surroundings {
    /// A path that leads into the mount means that place. Any other relative path is counted from the tree's root,
    /// and so is an absolute one if there is no mount. The path needn't exist, and its last name is not followed.
    pub fn locate(&self, path: &Path) -> Result<TreePath> {
        let Some(mount) = &self.mount else { return TreePath::within(path) };
        let absolute = std::path::absolute(path).context(format_args!("find {}", show(path)))?;
        let resolved = absolute
            .ancestors()
            .skip(usize::from(absolute.file_name().is_some()))
            .find_map(|known| Some(known.canonicalize().ok()?.join(absolute.strip_prefix(known).ok()?)));
        match resolved.as_deref().and_then(|resolved| resolved.strip_prefix(&mount.directory).ok()) {
            Some(inside) => TreePath::within(&PathBuf::from_iter([&mount.root, inside])),
            None if path.is_relative() => TreePath::within(path),
            None => Err(outside(path)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_name_their_tree_and_cannot_leave_it() {
        let locate =
            |path: &str| Surroundings::default().locate(Path::new(path)).map(|found| (found.tree, found.path)).ok();
        assert_eq!(locate("/a/./b/../c\n"), Some((None, "a/c\\x0a".into())));
        assert_eq!(locate(".molt/forks/try/src"), Some((Some("try".into()), "src".into())));
        assert_eq!((locate("a/../../b"), locate(".molt/config/cron.json")), (None, None));
    }
}
