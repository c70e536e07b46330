//! The limits that docs/semantics.md states: the last value that works, and the errno for the first that doesn't.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, symlink};

use nix::errno::Errno::{E2BIG, EFBIG, EINVAL, EMLINK, ENAMETOOLONG, ENOSPC, ERANGE};
use nix::fcntl::{FallocateFlags, fallocate};

use crate::common::*;

#[test]
fn names_end_at_255_bytes() {
    let mount = Mount::new();
    let (longest, too_long) = (mount.path("n".repeat(255)), mount.path("n".repeat(256)));
    fs::write(&longest, "").unwrap();
    assert_eq!(errno(fs::metadata(&too_long)), ENAMETOOLONG);
    assert_eq!(errno(fs::create_dir(&too_long)), ENAMETOOLONG);
    assert_eq!(errno(fs::hard_link(&longest, &too_long)), ENAMETOOLONG);
    assert_eq!(errno(fs::rename(&longest, &too_long)), ENAMETOOLONG);
    assert_eq!(errno(symlink("target", &too_long)), ENAMETOOLONG);
}

#[test]
fn link_targets_end_at_4095_bytes() {
    let mount = Mount::new();
    let target = "t".repeat(4095);
    symlink(&target, mount.path("link")).unwrap();
    assert_eq!(errno(symlink("t".repeat(4096), mount.path("longer"))), ENAMETOOLONG);
    mount.remount();
    assert_eq!(fs::read_link(mount.path("link")).unwrap().to_str().unwrap(), target);
}

#[test]
fn a_file_has_at_most_65000_names() {
    let mount = Mount::new();
    let file = mount.path("file");
    fs::write(&file, "").unwrap();
    for number in 1..65_000 {
        fs::hard_link(&file, mount.path(format!("{number:05}"))).unwrap();
    }
    assert_eq!(errno(fs::hard_link(&file, mount.path("more"))), EMLINK);
    assert_eq!(fs::metadata(&file).unwrap().nlink(), 65_000);
}

#[test]
fn files_end_at_the_largest_offset() {
    const SIZE_MAX: u64 = i64::MAX as u64;
    let mount = Mount::new();
    let file = open_read_write(mount.path("file"));
    file.write_all_at(b"end", SIZE_MAX - 3).unwrap();
    assert_eq!(errno(file.write_all_at(b"x", SIZE_MAX)), EINVAL);
    assert_eq!(fallocate(&file, FallocateFlags::empty(), SIZE_MAX as i64, 1), Err(EFBIG));
    drop(file);
    mount.remount();
    let (file, mut end) = (File::open(mount.path("file")).unwrap(), [1; 4]);
    assert_eq!(file.metadata().unwrap().len(), SIZE_MAX);
    file.read_exact_at(&mut end, SIZE_MAX - 4).unwrap();
    assert_eq!(&end, b"\0end");
    mount.assert_whole();
}

#[test]
fn attribute_names_end_at_255_bytes_and_values_at_64_kibibytes() {
    let mount = Mount::new();
    let (name, value) = (format!("user.{}", "n".repeat(250)), random_bytes(1, 64 * KIB));
    xattr::set(&mount.dir, &name, &value).unwrap();
    assert_eq!(errno(xattr::set(&mount.dir, &format!("{name}n"), "")), ERANGE);
    assert_eq!(errno(xattr::set(&mount.dir, &name, random_bytes(2, 64 * KIB + 1))), E2BIG);
    mount.remount();
    assert_same_bytes(&xattr::get(&mount.dir, &name).unwrap(), &value, "the value");
}

#[test]
fn a_file_takes_no_more_attributes_than_can_be_listed() {
    let mount = Mount::new();
    // With its NUL, each name takes 256 of the list's 65,536 bytes.
    let name = |number: usize| format!("user.{number:0250}");
    for number in 0..256 {
        xattr::set(&mount.dir, &name(number), "value").unwrap();
    }
    assert_eq!(errno(xattr::set(&mount.dir, &name(256), "value")), ENOSPC);
    xattr::set(&mount.dir, &name(0), "replaced").unwrap();
    assert_eq!(xattr::list(&mount.dir).unwrap().len(), 256);
}

#[test]
fn directories_nest_deeper_than_a_path_is_long() {
    let mount = Mount::new();
    mount.sh("mkdir -p $(printf 'deep/%.0s' {1..1000})");
    mount.remount();
    mount.gc();
    mount.assert_whole();
    assert_eq!(mount.sh("find deep -printf x | wc -c; rm -r deep; ls"), "1000\n");
}
