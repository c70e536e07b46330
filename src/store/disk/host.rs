//! The disk of real life: a data file and its index in a directory of the host.

use std::fs::{self, OpenOptions, TryLockError};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, FallocateFlags, PosixFadviseAdvice, RenameFlags, fallocate, posix_fadvise, renameat2};
use nix::unistd::{Whence, lseek};

use super::direct::DirectReader;
use super::{Advice, Disk, File, Mapping, Usage};
use crate::error::{Context, Error, Result};
use crate::text::show;

/// Holds the store's lock, which the kernel releases when the process dies.
pub struct HostDisk {
    data: Arc<fs::File>,
    direct: Option<DirectReader>,
    index_path: PathBuf,
    draft_path: PathBuf,
}

impl HostDisk {
    /// Opens and locks an existing file, and changes nothing. A lock that somebody else holds gives EBUSY.
    pub fn open(path: &Path, writable: bool) -> Result<Self> {
        let action = || format!("open {}", show(path));
        if !fs::metadata(path).context(action())?.is_file() {
            return Err(Error::invalid(format!("{} is not a regular file", show(path)), "name the store's data file"));
        }
        let data = OpenOptions::new().read(true).write(writable).open(path).context(action())?;
        lock(&data, path)?;
        // The store knows what it will read next; the host's guesses only add to the cost of a small read.
        let _ = posix_fadvise(&data, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM);
        // The index belongs beside the file itself, by whichever symbolic link it was reached.
        let path = path.canonicalize().context(action())?;
        let (index_path, draft_path) = (beside(&path, ".kv"), beside(&path, ".kv.new"));
        Ok(Self { direct: DirectReader::open(&data), data: Arc::new(data), index_path, draft_path })
    }

    /// Lets others open the store while this process is still winding down.
    pub fn unlock(&self) {
        let _ = self.data.unlock();
    }

    pub fn metadata(&self) -> Result<fs::Metadata> {
        self.data.metadata().context("examine the data file")
    }

    /// Makes a file that holds `content`. It appears whole or not at all, and replaces nothing.
    pub fn create(path: &Path, content: &[u8]) -> Result<()> {
        let draft_path = beside(path, &format!(".{}.new", std::process::id()));
        let create = || -> io::Result<()> {
            let draft = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft_path)?;
            let placed =
                draft.write_all_at(content, 0).and_then(|()| draft.sync_all()).and_then(|()| {
                    match renameat2(AT_FDCWD, &draft_path, AT_FDCWD, path, RenameFlags::RENAME_NOREPLACE) {
                        Err(Errno::EINVAL) => fs::hard_link(&draft_path, path),
                        renamed => Ok(renamed?),
                    }
                });
            let _ = fs::remove_file(&draft_path);
            placed.and_then(|()| sync_directory_of(path))
        };
        create().context(format_args!("create {}", show(path)))
    }
}

fn lock(file: &fs::File, path: &Path) -> Result<()> {
    match file.try_lock() {
        Ok(()) => Ok(()),
        Err(TryLockError::WouldBlock) => Err(Error::refused(
            Errno::EBUSY,
            format!("{} is in use by another process", show(path)),
            "unmount it, or wait for the command that is working on it",
        )),
        Err(TryLockError::Error(error)) => Err(error).context(format_args!("lock {}", show(path))),
    }
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn sync_directory_of(path: &Path) -> io::Result<()> {
    let directory = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    fs::File::open(directory)?.sync_all()
}

impl Disk for HostDisk {
    fn data(&self) -> Arc<dyn File> {
        self.data.clone()
    }

    fn index(&self) -> io::Result<Arc<dyn File>> {
        let mut options = OpenOptions::new();
        options.read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
        let file = options.clone().write(true).open(&self.index_path).or_else(|_| options.open(&self.index_path))?;
        Ok(Arc::new(file))
    }

    fn draft_index(&self) -> io::Result<Arc<dyn File>> {
        self.discard_draft();
        let file = OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(&self.draft_path)?;
        // When root works on a user's store, the index stays the user's.
        let data = self.data.metadata()?;
        let _ = std::os::unix::fs::fchown(&file, Some(data.uid()), Some(data.gid()));
        Ok(Arc::new(file))
    }

    fn publish_draft(&self) -> io::Result<()> {
        fs::rename(&self.draft_path, &self.index_path)?;
        sync_directory_of(&self.index_path)
    }

    fn discard_draft(&self) {
        let _ = fs::remove_file(&self.draft_path);
    }

    fn read_once(&self, range: Range<u64>) -> io::Result<Bytes> {
        let direct = self.direct.as_ref().and_then(|direct| direct.read(range.clone()));
        direct.map_or_else(|| self.data.read(range.start, (range.end - range.start) as usize).map(Bytes::from), Ok)
    }

    fn usage(&self) -> io::Result<Usage> {
        let file = self.data.metadata()?;
        let host = nix::sys::statvfs::fstatvfs(&*self.data)?;
        Ok(Usage {
            file_bytes: file.len(),
            allocated_bytes: file.blocks() * 512,
            available_bytes: host.blocks_available().saturating_mul(host.fragment_size()),
        })
    }
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let at = offset + bytes.len() as u64;
            match rustix::io::pread(self, rustix::buffer::spare_capacity(&mut bytes), at) {
                Ok(0) => break,
                Ok(_) | Err(rustix::io::Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        bytes.resize(len, 0);
        Ok(bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        match fallocate_whole(self, FallocateFlags::empty(), offset, len) {
            Err(Errno::EOPNOTSUPP) => self.write_all_at(&vec![0; len as usize], offset),
            allocated => Ok(allocated?),
        }
    }

    fn punch(&self, offset: u64, len: u64) -> io::Result<()> {
        let flags = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        match fallocate_whole(self, flags, offset, len) {
            Err(Errno::EOPNOTSUPP) => Ok(()),
            punched => Ok(punched?),
        }
    }

    fn has_hole(&self, offset: u64, len: u64) -> bool {
        // Space that was allocated and never written passes for a hole too, but no data follows that.
        let data_after_hole =
            lseek(self, offset as i64, Whence::SeekHole).and_then(|at| lseek(self, at, Whence::SeekData));
        data_after_hole.is_ok_and(|at| (at as u64) < offset + len)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn map(&self, len: usize) -> io::Result<Mapping> {
        // SAFETY: the mapped bytes must not change. The store's lock keeps other moltfs processes out, and this one
        // only appends to the index or replaces it by rename.
        Ok(Box::new(unsafe { memmap2::MmapOptions::new().len(len).map(self) }?))
    }

    fn advise(&self, offset: u64, len: u64, advice: Advice) {
        let (offset, len) = (offset as i64, len as i64);
        let advice = match advice {
            Advice::Fetch => PosixFadviseAdvice::POSIX_FADV_WILLNEED,
            Advice::Forget => PosixFadviseAdvice::POSIX_FADV_DONTNEED,
            Advice::WriteBack => {
                // Without a WAIT flag this consumes no write error, so the next sync still reports it.
                // SAFETY: the call takes an open descriptor and plain numbers.
                unsafe { libc::sync_file_range(self.as_raw_fd(), offset, len, libc::SYNC_FILE_RANGE_WRITE) };
                return;
            }
        };
        let _ = posix_fadvise(self, offset, len, advice);
    }
}

fn fallocate_whole(file: &fs::File, flags: FallocateFlags, offset: u64, len: u64) -> nix::Result<()> {
    loop {
        match fallocate(file, flags, offset as i64, len as i64) {
            Err(Errno::EINTR) => {}
            result => return result,
        }
    }
}
