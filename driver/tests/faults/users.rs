//! Drivers and clients of different users, and paths that another user has planted.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, lchown, symlink};

use crate::private_shm::with_private_shm;
use crate::support::*;

/// Ids that need no accounts.
const OWNER: u32 = 61_001;
const MEMBER: u32 = 61_002;
const OUTSIDER: u32 = 61_003;
const GROUP: u32 = 61_000;

/// A copy of `termline` that every user can run.
struct Program(tempfile::TempDir);

impl Program {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
        let mut install = Process::command("install");
        Process::spawn(install.arg(env!("CARGO_BIN_EXE_termline")).arg(folder.path()))
            .finish()
            .success();
        Self(folder)
    }

    fn spawn(&self, user: u32, args: &[&str]) -> Process {
        let groups = if user == OUTSIDER { user } else { GROUP };
        let mut command = Process::command("setpriv");
        command.args([
            format!("--reuid={user}"),
            format!("--regid={user}"),
            format!("--groups={groups}"),
        ]);
        command.arg(self.0.path().join("termline")).args(args).current_dir("/");
        Process::spawn(command.env("XDG_DATA_HOME", format!("/dev/shm/data-{user}")))
    }

    #[track_caller]
    fn assert_refused(&self, user: u32, args: &[&str], path: &str, owner: u32) {
        let parts = [format!("{path:?} belongs to user {owner}"), format!("runs as user {user}")];
        self.spawn(user, args).finish().error(1, &[&parts[0], &parts[1]]);
    }
}

#[test]
#[ignore = "needs root, to run as other users"]
fn another_user_gets_in_only_through_the_drivers_group() {
    with_private_shm(|| {
        let (program, group) = (Program::new(), GROUP.to_string());
        let (private, shared) = ("/dev/shm/private", "/dev/shm/shared");
        let _private = program.spawn(OWNER, &["driver", "--dir", private]).ready();
        for user in [MEMBER, 0] {
            program.assert_refused(user, &["stat", "--dir", private], private, OWNER);
        }

        let _shared = program.spawn(OWNER, &["driver", "--dir", shared, "--group", &group]).ready();
        for (from, to) in [(OWNER, MEMBER), (MEMBER, OWNER), (MEMBER, 0)] {
            let sub = program.spawn(to, &["sub", "ipc", "--until-eos", "--dir", shared]).ready();
            let mut publisher = program.spawn(from, &["pub", "ipc", "--dir", shared]);
            publisher.write("hello\n");
            publisher.finish().success();
            assert_eq!(sub.finish().text(), "hello\n");
        }
        program.assert_refused(OUTSIDER, &["stat", "--dir", shared], shared, OWNER);
    });
}

#[test]
#[ignore = "needs root, to run as other users"]
fn what_another_user_planted_is_refused_by_driver_and_client() {
    with_private_shm(|| {
        let (program, group) = (Program::new(), GROUP.to_string());
        let open_up =
            |path: &str| fs::set_permissions(path, Permissions::from_mode(0o777)).unwrap();

        // A driver in the default directory, even one that is shared with the user.
        let default = format!("/dev/shm/termline-{MEMBER}");
        let _squatter =
            program.spawn(OWNER, &["driver", "--dir", &default, "--group", &group]).ready();
        program.assert_refused(MEMBER, &["stat"], &default, OWNER);
        program.assert_refused(MEMBER, &["driver"], &default, OWNER);

        // A stranger's driver that lets anyone in.
        let open = "/dev/shm/open";
        let _open = program.spawn(OUTSIDER, &["driver", "--dir", open]).ready();
        [open, "/dev/shm/open/driver.sock"].into_iter().for_each(open_up);
        program.assert_refused(MEMBER, &["stat", "--dir", open], open, OUTSIDER);
        program.assert_refused(MEMBER, &["driver", "--dir", "/dev/shm/open/a/b"], open, OUTSIDER);
        assert!(!fs::exists("/dev/shm/open/a").unwrap());

        // A stranger's link to the user's own driver. Some kernels refuse to follow it too.
        let (own, link) = ("/dev/shm/own", "/dev/shm/link");
        let _own = program.spawn(MEMBER, &["driver", "--dir", own]).ready();
        symlink(own, link).unwrap();
        lchown(link, Some(OUTSIDER), None).unwrap();
        for dir in [link, "/dev/shm/link/"] {
            for command in ["stat", "driver"] {
                let outcome = program.spawn(MEMBER, &[command, "--dir", dir]).finish();
                outcome.error(1, &[link, &format!("belongs to user {OUTSIDER}")]);
            }
        }
        lchown(link, Some(MEMBER), None).unwrap();
        program.spawn(MEMBER, &["stat", "--dir", link]).finish().success();
    });
}
