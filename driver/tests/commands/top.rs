//! `termline top`, on a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;

use rustix::pty::{self, OpenptFlags};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};

use crate::support::{Host, Process, Signal, wait_until};

struct Screen {
    outside: File,
    inside: OwnedFd,
}

fn resize(terminal: &OwnedFd, ws_col: u16) {
    tcsetwinsize(terminal, Winsize { ws_row: 30, ws_col, ws_xpixel: 0, ws_ypixel: 0 }).unwrap();
}

impl Screen {
    fn with_top(host: &Host) -> (Self, Process) {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let outside = pty::openpt(flags).unwrap();
        pty::unlockpt(&outside).unwrap();
        rustix::io::ioctl_fionbio(&outside, true).unwrap();
        let inside = pty::ioctl_tiocgptpeer(&outside, flags).unwrap();
        resize(&inside, 120);
        let mut command = host.command(&["top", "--interval", "0.1"]);
        command.stdin(inside.try_clone().unwrap()).stdout(inside.try_clone().unwrap());
        // SAFETY: it makes one system call, which keeps `top` off the terminal that runs the test.
        unsafe { command.pre_exec(|| Ok(rustix::process::setsid().map(drop)?)) };
        (Self { outside: outside.into(), inside }, Process::spawn(&mut command))
    }

    /// Waits for `text` in what is written from now on. Only cells that change are written, so the
    /// size keeps changing, which has the whole screen drawn.
    fn wait_for(&mut self, text: &str) {
        let mut written = Vec::new();
        wait_until(text, || {
            resize(&self.inside, fastrand::u16(120..130));
            // It ends with an error once there is nothing more for now.
            let _ = self.outside.read_to_end(&mut written);
            String::from_utf8_lossy(&written).contains(text)
        });
    }

    fn is_raw(&self) -> bool {
        !tcgetattr(&self.inside).unwrap().local_modes.contains(LocalModes::ICANON)
    }
}

#[test]
fn it_names_what_is_stuck_and_outlives_the_driver() {
    let mut host = Host::start();
    let (mut screen, top) = Screen::with_top(&host);
    screen.wait_for("Nothing");
    let slow = host.spawn(&["sub", "ipc"]).ready();
    slow.pause();
    let mut publisher = host.spawn(&["pub", "ipc"]);
    publisher.write("one\n");
    screen.wait_for(&format!("termline[{}],", slow.id()));
    screen.wait_for("stuck for");
    drop((slow, publisher));
    host.stop_driver(Signal::TERM).success();
    screen.wait_for("Waiting");
    host.start_driver(&[]);
    screen.wait_for("Nothing");
    screen.outside.write_all(b"q").unwrap();
    top.wait().success();
}

#[test]
fn every_way_out_restores_the_terminal() {
    let host = Host::start();
    for way in [Ok(b"q"), Ok(b"\x03"), Err(Signal::TERM), Err(Signal::INT)] {
        let (mut screen, top) = Screen::with_top(&host);
        screen.wait_for("Nothing");
        assert!(screen.is_raw());
        match way {
            Ok(key) => screen.outside.write_all(key).unwrap(),
            Err(signal) => top.signal(signal),
        }
        screen.wait_for("\x1b[?1049l");
        top.wait().success();
        assert!(!screen.is_raw());
    }
}

#[test]
fn it_needs_a_terminal_and_ends_with_it() {
    let host = Host::start();
    host.run(&["top"]).error(2, &["needs a terminal", "termline stat"]);
    let (mut screen, mut top) = Screen::with_top(&host);
    screen.wait_for("Nothing");
    drop(screen);
    wait_until("top to end", || !top.is_running());
}
