//! POSIX access control lists.

use std::fs;

use nix::errno::Errno::{EACCES, EINVAL, ENODATA, EPERM};

use crate::common::{MIB, Mount, User, chmod, errno, mode_of, xattr};

const ACCESS: &str = "system.posix_acl_access";

#[test]
fn acl_grants_access_and_chmod_moves_its_mask() {
    let mount = Mount::with_options("allow_other");
    let file = mount.path("file");
    mount.sh("echo secret >file; chmod 600 file; setfacl -m u:nobody:rw file");
    for _ in 0..2 {
        assert_eq!(mode_of(&file), 0o660, "the group bits show the mask");
        User::NOBODY.act(|| fs::write(&file, "changed")).unwrap();
        assert_eq!(errno(User::DAEMON.act(|| fs::read(&file))), EACCES);
        mount.remount();
    }

    chmod(&file, 0o640);
    for _ in 0..2 {
        assert_eq!(mount.sh("getfacl -cE file"), "user::rw-\nuser:nobody:rw-\ngroup::---\nmask::r--\nother::---\n\n");
        assert_eq!(User::NOBODY.act(|| fs::read(&file)).unwrap(), b"changed");
        assert_eq!(errno(User::NOBODY.act(|| fs::write(&file, "again"))), EACCES);
        mount.remount();
    }

    assert_eq!(errno(User::NOBODY.act(|| xattr::remove(&file, ACCESS))), EPERM);
    mount.sh("setfacl -b file");
    assert_eq!(errno(User::NOBODY.act(|| fs::read(&file))), EACCES);
}

#[test]
fn acl_that_says_no_more_than_a_mode_becomes_that_mode() {
    let mount = Mount::new();
    mount.sh("touch file; setfacl --set u::rwx,g::r,o::x file");
    assert_eq!(mode_of(mount.path("file")), 0o741);
    assert_eq!(errno(xattr::get(mount.path("file"), ACCESS)), ENODATA);
}

#[test]
fn bad_acls_are_refused() {
    let mount = Mount::new();
    mount.sh("touch file; mkdir dir; setfacl -d -m u:nobody:r dir");
    let default = xattr::get(mount.path("dir"), "system.posix_acl_default").unwrap();
    assert_eq!(errno(xattr::set(mount.path("file"), "system.posix_acl_default", &default)), EACCES);
    assert_eq!(errno(xattr::set(mount.path("file"), ACCESS, &default[..default.len() - 3])), EINVAL);
    assert_eq!(xattr::list(mount.path("file")).unwrap(), [""; 0]);
}

#[test]
fn default_acls_and_the_umask_apply_as_on_ext4() {
    const MAKE: &str = "
        mkdir plain named minimal setgid
        setfacl -d -m u:nobody:rwx,g:daemon:rx,o::- named
        setfacl -d --set u::rwx,g::rwx,o::r minimal
        chgrp daemon setgid; chmod 2775 setgid; setfacl -d -m g:nogroup:rw setgid
        for dir in plain named minimal setgid; do for mask in 000 027 077; do (
            cd $dir; umask $mask
            touch file$mask; mkfifo fifo$mask; ln -s file$mask link$mask; mkdir -p dir$mask/below
            touch dir$mask/below/file; cp /bin/true program$mask
        ) done; done
        touch moved; mv moved named; ln plain/file027 named/linked
        chmod 701 named/dir000; setfacl -k named/dir027; touch named/dir027/later";
    const SHOW: &str = "
        paths=$(find plain named minimal setgid | sort)
        getfacl -P $paths; stat --printf '%n %A %U %G\\n\\n' $paths";
    let mount = Mount::new();
    let ext4 = mount.sandbox.ext4("ext4", 16 * MIB);
    let expected = mount.sandbox.run(mount.sandbox.script(&format!("{MAKE}\n{SHOW}")).current_dir(ext4)).succeeds();
    assert!(expected.contains("default:user:nobody:rwx"));

    mount.sh(MAKE);
    for _ in 0..2 {
        let found = mount.sh(SHOW);
        for (found, expected) in found.split("\n\n").zip(expected.split("\n\n")) {
            assert_eq!(found, expected);
        }
        assert_eq!(found.len(), expected.len());
        mount.remount();
    }
}
