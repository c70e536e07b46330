//! `purge`, down to the bytes of the data file.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use serde_json::json;

use crate::common::{MIB, Mount, assert_content, errno, random_bytes};

fn is_in_store(mount: &Mount, words: &str) -> bool {
    mount.sandbox.run(mount.sandbox.command("grep").args(["-qaF", words]).arg(&mount.store)).status == 0
}

#[test]
fn a_secret_leaves_every_tree_every_cache_and_the_data_file() {
    let mount = Mount::with_options("compress=none");
    mount.sh("mkdir dir; echo other > dir/other; echo TOPSECRET > dir/key; fsctl snapshot create tiny
        fsctl fork create try; seq -f 'TOPSECRET %g' 30000 >> dir/key; fsctl snapshot create large
        cat dir/key .molt/*/*/dir/key > /dev/null");
    let open = ["dir/key", ".molt/snapshots/large/dir/key"].map(|path| File::open(mount.path(path)).unwrap());
    let unconfirmed = mount.fsctl(&["purge", "dir/key"]);
    unconfirmed.fails(1, "--yes");
    assert_eq!(unconfirmed.stdout.matches("would rewrite").count(), 5, "{unconfirmed}");
    mount.fsctl(&["purge", "dir/kye", "--yes"]).fails(1, "--missing-ok");
    mount.fsctl(&["purge", mount.dir.to_str().unwrap(), "--yes"]).fails(1, "root");
    assert!(is_in_store(&mount, "TOPSECRET"));

    mount.sh("cd .molt/snapshots/tiny/dir; fsctl purge key --yes");
    assert!(!is_in_store(&mount, "TOPSECRET"));
    assert_eq!(open.map(|file| errno(file.read_at(&mut [0; 9], 0))), [Errno::ESTALE; 2]);
    for _ in 0..2 {
        for tree in
            ["", ".molt/snapshots/tiny", ".molt/snapshots/large", ".molt/forks/try"].map(|tree| mount.path(tree))
        {
            assert_eq!(errno(fs::metadata(tree.join("dir/key"))), Errno::ENOENT);
            assert_content(tree.join("dir/other"), "other\n");
        }
        mount.assert_whole();
        mount.remount();
    }
}

#[test]
fn copies_are_named_and_an_unmounted_store_is_purged_alike() {
    let mount = Mount::with_options("compress=none");
    mount.sh(r"seq -f 'TOPSECRET %g' 100 > key; cp key $'copy\xff'; fsctl snapshot create old");
    mount.unmount();
    let first = mount.fsctl(&["purge", "/key", "--yes", "--json"]);
    first.fails(0, r"copy\xff (in main, old) still shares content");
    assert_eq!(first.json()["shared_with"], json!([{ "path": r"copy\xff", "refs": ["main", "old"] }]));
    assert!(is_in_store(&mount, "TOPSECRET"));
    mount.sandbox.sh(r"fsctl -C data.molt purge $'copy\xff' --yes");
    assert!(!is_in_store(&mount, "TOPSECRET"));
    mount.assert_whole();
}

#[test]
fn a_file_that_has_filled_the_disk_can_be_purged_from_its_snapshots() {
    let mount = Mount::on_tmpfs(160 * MIB, "");
    fs::write(mount.path("huge"), random_bytes(1, 40 * MIB)).unwrap();
    mount.snapshot("old");
    assert_eq!(errno(fs::write(mount.path("filler"), random_bytes(2, 160 * MIB))), Errno::ENOSPC);
    assert!(mount.number(&["purge", "huge", "--yes"], "reclaimed_bytes") > 40 * MIB);
    fs::write(mount.path("new"), random_bytes(3, 10 * MIB)).unwrap();
    mount.assert_whole();
}
