//! What we write, as Python's `mcap` package reads it.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::*;

/// Has Python check `ours`, and compare it with `original`. Returns the number of messages.
fn check(ours: &Path, original: Option<&Path>) -> u64 {
    let python = std::env::var_os("MCAP_PYTHON").expect("set MCAP_PYTHON to `.ci/python`'s output");
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/commands/mcap_files/compare.py");
    let output = Command::new(python).arg(script).arg(ours).args(original).output().unwrap();
    assert!(output.status.success(), "{original:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
}

#[test]
#[ignore = "needs Python's mcap package, in the interpreter that MCAP_PYTHON names"]
fn python_reads_what_we_write() {
    let host = Host::start();
    record_live(&host);
    run(&host, "archive export live live.mcap").success();
    assert_eq!(check(&host.root().join("live.mcap"), None), 3);

    host.write("bag.mcap", bag(Some(Compression::Lz4)));
    let mut originals = vec![host.root().join("bag.mcap")];
    if let Some(directory) = std::env::var_os("MCAP_SAMPLES").map(PathBuf::from) {
        let names = files_in(&directory).into_iter().filter(|name| name.ends_with(".mcap"));
        originals.extend(names.map(|name| directory.join(name)));
        assert!(originals.len() > 1, "MCAP_SAMPLES has no .mcap file: {directory:?}");
    }
    for (n, original) in originals.iter().enumerate() {
        import(&host, &format!("n{n}"), &std::fs::read(original).unwrap()).success();
        for (compression, _) in COMPRESSIONS {
            let ours = format!("{n}-{compression}.mcap");
            run(&host, &format!("archive export n{n} {ours} --compression {compression}"))
                .success();
            let messages = check(&host.root().join(ours), Some(original));
            assert!(messages > 0, "{original:?} has no message to compare");
            println!("{original:?}, {compression}: {messages} messages are equal");
        }
    }
}
