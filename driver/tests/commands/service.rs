//! What fits the command into a system: a service manager, and a shell's completions.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use crate::support::{Host, Process, Signal};

#[test]
fn a_service_manager_is_told_of_the_start_and_may_ask_for_a_reload() {
    let host = Host::without_driver();
    let path = host.root().join("notify").to_str().unwrap().to_owned();
    for (name, address) in [
        (path.clone(), SocketAddr::from_pathname(&path)),
        (format!("@{path}"), SocketAddr::from_abstract_name(&path)),
    ] {
        let manager = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let driver = Process::spawn(host.command(&["driver"]).env("NOTIFY_SOCKET", name));
        let mut message = [0; 64];
        let length = manager.recv(&mut message).unwrap();
        assert_eq!(&message[..length], b"READY=1\n");

        driver.signal(Signal::HUP);
        driver.wait_for_note("no topology or key file to reload");
        assert_eq!(host.stats().pid, driver.id());
        driver.signal(Signal::TERM);
        driver.wait().success();
    }
}

#[test]
fn the_units_configuration_is_valid() {
    let host = Host::without_driver();
    // Only a host with the service has its group.
    let file = include_str!("../../systemd/driver.toml");
    host.write("d.toml", file.replace(r#"group = "termline""#, "group = 0"));
    let printed = host.run(&["driver", "--config", "d.toml", "--check"]).text();
    assert!(printed.contains("group = 0"), "{printed}");
}

#[test]
fn bash_completes_flags_and_other_shells_get_a_script() {
    let host = Host::without_driver();
    for shell in ["zsh", "fish", "elvish", "powershell", "bash"] {
        let script = host.run(&["completions", shell]).text();
        assert!(script.contains("max-image-memory"), "{shell}");
        host.write("script", script);
    }
    let complete = "source ./script; COMP_WORDS=(termline driver --thr); COMP_CWORD=2
        _termline termline --thr driver; echo ${COMPREPLY[@]}";
    let mut bash = Process::command("bash");
    bash.args(["-c", complete]).current_dir(host.root());
    assert_eq!(Process::spawn(&mut bash).finish().text(), "--threading\n");
}
