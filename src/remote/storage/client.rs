//! S3 and directories through `object_store`, behind calls that block.

use std::error::Error as _;
use std::ops::Range;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use nix::errno::Errno;
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;
use object_store::local::LocalFileSystem;
use object_store::path::Path as ObjectPath;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, PutPayload};
use tokio::runtime::Runtime;
use tokio::time::timeout;

use super::{Creation, Object, Storage, s3};
use crate::error::{Context, Error, Result};
use crate::progress::Progress;
use crate::remote::name::Name;
use crate::remote::repository::no_remote;
use crate::remote::{Environment, Location};
use crate::text::{escape, show};

/// How soon a request notices that its command was cancelled.
const GLANCE: Duration = Duration::from_millis(100);
const BRIEFLY: Duration = Duration::from_secs(5);
const LEFTOVER_AGE: Duration = Duration::from_secs(3600);
const CAUSE_CHARACTERS_MAX: usize = 500;

type Answer<T> = object_store::Result<T>;

pub struct Client<'a> {
    objects: Box<dyn ObjectStore>,
    prefix: ObjectPath,
    location: Location,
    environment: Environment,
    progress: &'a Progress,
    runtime: Runtime,
}

fn open_directory(location: &Location, path: &Path, create: bool) -> Result<LocalFileSystem> {
    if create && !path.exists() {
        // As private as the store that it copies.
        let created = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path);
        created.context(format_args!("create {}", show(path)))?;
        // The new directories' own names must outlast a power cut too.
        path.ancestors().skip(1).for_each(|parent| drop(sync_directory(parent)));
    }
    match std::fs::read_dir(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Err(no_remote(location)),
        opened => opened.context(format_args!("open {}", show(path)))?,
    };
    let files = LocalFileSystem::new_with_prefix(path).context(format_args!("open {}", show(path)))?;
    Ok(files.with_fsync(true))
}

fn sync_directory(path: &Path) -> std::io::Result<()> {
    std::fs::File::open(path)?.sync_all()
}

fn causes(error: &object_store::Error) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    std::iter::successors(error.source(), |cause| (*cause).source())
}

/// A server that doesn't know the header answers 501, and a filesystem without hard links refuses one.
fn lacks_conditional_writes(error: &object_store::Error) -> bool {
    let errno = causes(error).find_map(|cause| cause.downcast_ref::<std::io::Error>()?.raw_os_error());
    matches!(errno, Some(libc::EPERM | libc::EOPNOTSUPP | libc::ENOSYS))
        || error.to_string().contains("501 Not Implemented")
}

impl<'a> Client<'a> {
    pub fn new(location: &Location, environment: &Environment, create: bool, progress: &'a Progress) -> Result<Self> {
        let (objects, prefix): (Box<dyn ObjectStore>, _) = match location {
            Location::S3 { bucket, prefix } => (Box::new(s3::connect(bucket, environment)?), &prefix[..]),
            Location::Directory(path) => (Box::new(open_directory(location, path, create)?), ""),
        };
        let prefix = ObjectPath::parse(prefix).map_err(std::io::Error::other).context("use the URL's prefix")?;
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(2).thread_name("remote").enable_all().build().context("start a thread")?;
        Ok(Self { objects, prefix, location: location.clone(), environment: environment.clone(), progress, runtime })
    }

    fn path(&self, key: &str) -> ObjectPath {
        self.prefix.parts().chain(key.split('/').map(Into::into)).collect()
    }

    /// The outer error is a cancellation.
    fn wait<T>(&self, request: impl Future<Output = T>) -> Result<T> {
        self.runtime.block_on(async {
            let mut request = pin!(request);
            loop {
                self.progress.advance(0)?;
                if let Ok(answer) = timeout(GLANCE, &mut request).await {
                    return Ok(answer);
                }
            }
        })
    }

    fn explain(&self, action: &str, key: &str, error: &object_store::Error) -> Error {
        let (summary, root) = (error.to_string(), causes(error).last().map(ToString::to_string).unwrap_or_default());
        let (errno, cause, hint) = match (&self.location, error) {
            (Location::Directory(_), _) => (Errno::EIO, root, "see to the directory's disk and permissions"),
            _ if summary.contains("NoSuchBucket") => {
                (Errno::ENOENT, "there is no such bucket".into(), "create the bucket first, or correct the URL")
            }
            _ if summary.contains("403 Forbidden") || summary.contains("401 Unauthorized") => (
                Errno::EACCES,
                format!("the server denies access ({})", s3::error_code(&summary).unwrap_or("no reason given")),
                "check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_REGION, and what that key may do",
            ),
            _ => (
                Errno::EIO,
                if summary.contains(&root) { summary } else { format!("{root} ({summary})") },
                "check the server, AWS_ENDPOINT_URL and AWS_REGION, and run this again: finished work is not repeated",
            ),
        };
        let cause = if cause.is_empty() { error.to_string() } else { cause };
        let cause: String = s3::redact(cause, &self.environment).chars().take(CAUSE_CHARACTERS_MAX).collect();
        Error::refused(errno, format!("cannot {action} {}/{key}: {}", self.location, escape(cause.as_bytes())), hint)
    }

    /// None if there is no such object. A missing bucket is an error.
    fn found<T>(&self, action: &str, key: &str, answer: Answer<T>) -> Result<Option<T>> {
        match answer {
            Err(error @ object_store::Error::NotFound { .. }) if !error.to_string().contains("NoSuchBucket") => {
                Ok(None)
            }
            answer => answer.map(Some).map_err(|error| self.explain(action, key, &error)),
        }
    }
}

impl Storage for Client<'_> {
    fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.found("read", key, self.wait(self.objects.get_range(&self.path(key), range))?)
    }

    fn put(&self, key: &str, parts: Vec<Bytes>) -> Result<()> {
        let answer = self.wait(self.objects.put(&self.path(key), PutPayload::from_iter(parts)))?;
        answer.map(drop).map_err(|error| self.explain("write", key, &error))
    }

    fn create(&self, key: &str, content: Bytes) -> Result<Creation> {
        match self.wait(self.objects.put_opts(&self.path(key), content.into(), PutMode::Create.into()))? {
            Ok(_) => Ok(Creation::Done),
            Err(object_store::Error::AlreadyExists { .. }) => Ok(Creation::Taken),
            Err(error) if lacks_conditional_writes(&error) => Ok(Creation::Unsupported),
            Err(error) => Err(self.explain("write", key, &error)),
        }
    }

    fn list(&self, folder: &str) -> Result<Vec<Object>> {
        let path = self.path(folder);
        let listing = self.objects.list(Some(&path)).try_filter_map(|object| {
            let name = object.location.as_ref().strip_prefix(path.as_ref()).and_then(|rest| rest.strip_prefix('/'));
            let (bytes, modified) = (object.size, object.last_modified.into());
            std::future::ready(Ok(name.map(|name| Object { name: name.into(), bytes, modified })))
        });
        self.wait(listing.try_collect())?.map_err(|error| self.explain("list", folder, &error))
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.found("delete", key, self.wait(self.objects.delete(&self.path(key)))?)?;
        // Or a power cut could bring a manifest back after its packs have gone.
        if let (Location::Directory(directory), Some(folder)) = (&self.location, Path::new(key).parent()) {
            sync_directory(&directory.join(folder)).context(format_args!("sync {}", self.location))?;
        }
        Ok(())
    }

    fn try_touch(&self, key: &str) {
        if let Location::Directory(directory) = &self.location {
            // In place: on some filesystems a listing can miss a name while another file is renamed over it.
            let (now, flags) = (&TimeSpec::UTIME_NOW, UtimensatFlags::NoFollowSymlink);
            let _ = utimensat(AT_FDCWD, &directory.join(key), now, now, flags);
            return;
        }
        let path = self.path(key);
        let _ = self.runtime.block_on(async { timeout(BRIEFLY, self.objects.put(&path, PutPayload::new())).await });
    }

    fn try_delete(&self, key: &str) {
        let path = self.path(key);
        let _ = self.runtime.block_on(async { timeout(BRIEFLY, self.objects.delete(&path)).await });
    }

    fn remove_leftovers(&self, folder: &str) {
        let Location::Directory(directory) = &self.location else { return };
        // An object is written as `NAME#N` and then renamed. Should its writer live, that fails and says so.
        let is_staged = |name: &str| name.split_once('#').is_some_and(|(name, _)| Name::parse(name).is_some());
        for file in std::fs::read_dir(directory.join(folder)).into_iter().flatten().flatten() {
            let age = file.metadata().ok().and_then(|metadata| metadata.modified().ok()?.elapsed().ok());
            if file.file_name().to_str().is_some_and(is_staged) && age.is_some_and(|age| age > LEFTOVER_AGE) {
                let _ = std::fs::remove_file(file.path());
            }
        }
    }
}
