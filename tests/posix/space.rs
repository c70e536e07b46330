//! Holes, fallocate and statfs.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::errno::Errno::{ENOSPC, ENXIO, EOPNOTSUPP};
use nix::fcntl::{FallocateFlags as Mode, fallocate};
use nix::sys::statvfs::statvfs;
use nix::unistd::{Whence, lseek};

use crate::common::*;

fn seek(file: &File, offset: u64, whence: Whence) -> nix::Result<u64> {
    lseek(file, offset as i64, whence).map(|found| found as u64)
}

#[test]
fn sparse_tebibyte_costs_nothing() {
    let mount = Mount::new();
    let island = random_bytes(1, 4096);
    let file = open_read_write(mount.path("image"));
    file.set_len(TIB).unwrap();
    file.write_all_at(&island, TIB / 2).unwrap();
    drop(file);
    mount.sh("cp image copy");
    mount.remount();

    assert!(mount.used_bytes() < MIB);
    for name in ["image", "copy"] {
        let file = File::open(mount.path(name)).unwrap();
        let metadata = file.metadata().unwrap();
        assert_eq!(metadata.len(), TIB);
        assert!((4096..MIB).contains(&(metadata.blocks() * 512)), "{name} has {} blocks", metadata.blocks());
        let mut found = vec![1; 3 * 4096];
        file.read_exact_at(&mut found, TIB / 2 - 4096).unwrap();
        assert_same_bytes(&found, &[&[0; 4096][..], &island, &[0; 4096]].concat(), name);
    }
    mount.assert_whole();
}

#[test]
fn seeking_finds_data_and_holes_before_and_after_a_commit() {
    let mount = Mount::with_options("commit=3600");
    let path = mount.path("file");
    let file = open_read_write(&path);
    file.write_all_at(&random_bytes(1, MIB), 4 * MIB).unwrap();
    file.write_all_at(&random_bytes(2, MIB), GIB).unwrap();
    file.set_len(2 * GIB).unwrap();
    drop(file);
    for _ in 0..2 {
        let file = File::open(&path).unwrap();
        assert_eq!(seek(&file, 0, Whence::SeekHole), Ok(0));
        assert_eq!(seek(&file, 0, Whence::SeekData), Ok(4 * MIB));
        assert_eq!(seek(&file, 4 * MIB + 7, Whence::SeekData), Ok(4 * MIB + 7));
        assert_eq!(seek(&file, 4 * MIB, Whence::SeekHole), Ok(5 * MIB));
        assert_eq!(seek(&file, 5 * MIB, Whence::SeekData), Ok(GIB));
        assert_eq!(seek(&file, GIB, Whence::SeekHole), Ok(GIB + MIB));
        assert_eq!(seek(&file, GIB + MIB, Whence::SeekData), Err(ENXIO));
        assert_eq!(seek(&file, 2 * GIB, Whence::SeekHole), Err(ENXIO));
        assert_eq!(file.metadata().unwrap().blocks() * 512, 2 * MIB);
        drop(file);
        mount.remount();
    }
}

#[test]
fn compressed_data_is_not_taken_for_a_hole() {
    let mount = Mount::new();
    mount.sh("head -c 4M </dev/zero | tr '\\0' x >text; printf x >tiny
        tar -Scf $SANDBOX/fresh.tar text tiny; fsctl sync; tar -Scf $SANDBOX/stored.tar text tiny
        for archive in fresh stored; do tar -xOf $SANDBOX/$archive.tar | cmp - <(cat text tiny); done");
    assert_eq!(fs::metadata(mount.path("text")).unwrap().blocks() * 512, 4 * MIB);
    assert!(fs::metadata(mount.path("tiny")).unwrap().blocks() > 0);
}

#[test]
fn fallocate_grows_punches_and_zeroes() {
    let mount = Mount::new();
    let path = mount.path("file");
    let mut expected = random_bytes(1, 4 * MIB);
    fs::write(&path, &expected).unwrap();
    let file = open_read_write(&path);
    let (keep, punch, zero) = (Mode::FALLOC_FL_KEEP_SIZE, Mode::FALLOC_FL_PUNCH_HOLE, Mode::FALLOC_FL_ZERO_RANGE);
    let steps = [
        (Mode::empty(), 0, MIB),
        (keep, 3 * MIB, 9 * MIB),
        (punch | keep, MIB, MIB),
        (punch | keep, 12345, 7),
        (zero, 3 * MIB + 1, 100_000),
        (zero | keep, 4 * MIB - 5, MIB),
        (zero, 4 * MIB - 100, 200),
        (Mode::empty(), 5 * MIB, 3),
    ];
    for (mode, offset, length) in steps {
        fallocate(&file, mode, offset as i64, length as i64).unwrap();
        let end = (offset + length) as usize;
        if !mode.contains(keep) {
            expected.resize(expected.len().max(end), 0);
        }
        if mode.intersects(punch | zero) {
            let end = end.min(expected.len());
            expected[offset as usize..end].fill(0);
        }
        assert_content(&path, &expected);
    }
    assert_eq!(seek(&file, MIB, Whence::SeekData), Ok(2 * MIB));
    for unsupported in [Mode::FALLOC_FL_COLLAPSE_RANGE, Mode::FALLOC_FL_INSERT_RANGE] {
        assert_eq!(fallocate(&file, unsupported, 0, 4096), Err(EOPNOTSUPP));
    }
    drop(file);
    mount.remount();
    assert_content(&path, &expected);
}

#[test]
fn fallocate_that_changes_no_byte_still_counts_as_a_change() {
    let mount = Mount::new();
    mount.sh("echo text >file; touch -d @1 file; fallocate -l 2 file");
    assert!(fs::metadata(mount.path("file")).unwrap().mtime() > 1);
}

#[test]
fn fallocate_refuses_more_than_is_free() {
    let mount = Mount::on_tmpfs(256 * MIB, "");
    let file = open_read_write(mount.path("file"));
    assert_eq!(fallocate(&file, Mode::empty(), 0, GIB as i64), Err(ENOSPC));
    assert_eq!(file.metadata().unwrap().len(), 0);
}

#[test]
fn statfs_follows_writes_collections_and_the_host() {
    let mount = Mount::on_tmpfs(256 * MIB, "gc=manual");
    let available = || {
        mount.sync();
        let found = statvfs(&mount.dir).unwrap();
        assert!(found.blocks_available() <= found.blocks_free() && found.blocks_free() <= found.blocks());
        assert!(found.blocks() * found.fragment_size() <= 256 * MIB);
        assert!(0 < found.files_free() && found.files_free() <= found.files());
        assert_eq!(found.name_max(), 255);
        found.blocks_available() * found.fragment_size()
    };
    let assert_near = |expected: u64| {
        let found = available();
        // The host's space counts in whole segments, less a sixteenth of each.
        assert!(found.abs_diff(expected) < 8 * MIB, "{found} bytes are available, not {expected}");
    };
    let empty = available();
    assert!(empty > 128 * MIB);

    fs::write(mount.path("file"), random_bytes(1, 32 * MIB)).unwrap();
    assert_near(empty - 32 * MIB);
    fs::write(mount.sandbox.path("disk/neighbour"), random_bytes(2, 16 * MIB)).unwrap();
    assert_near(empty - 48 * MIB);
    fs::remove_file(mount.path("file")).unwrap();
    wait_until("the file is collected", || mount.gc()["reclaimed_bytes"].as_u64() > Some(16 * MIB));
    assert_near(empty - 16 * MIB);
}

#[test]
fn what_statfs_calls_available_can_be_written() {
    let mount = Mount::on_tmpfs(96 * MIB, "");
    let found = statvfs(&mount.dir).unwrap();
    let available = found.blocks_available() * found.fragment_size();
    let content = random_bytes(1, 96 * MIB);
    assert_eq!(errno(fs::write(mount.path("file"), &content)), ENOSPC);
    mount.remount();
    let written = fs::metadata(mount.path("file")).unwrap().len();
    assert!(written + MIB >= available && written <= available + 8 * MIB, "wrote {written} of {available} bytes");
    assert_content(mount.path("file"), &content[..written as usize]);
}
