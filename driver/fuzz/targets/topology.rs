//! Topology files, in each encoding.
#![no_main]

use termline_fuzz::{assert_printable, sow};

const NODES: &str = r#"[nodes]
a = { address = "127.0.0.1:1" }
b = { address = "b.test:2" } # a comment
"c" = { address = '127.0.0.1:3' }
[nodes.d]
address = "127.0.0.1:4"
"#;

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let heads = [
        "routing = 'direct'",
        "routing = \"r\\u0069ng\"",
        "routing = 'fat-tree'\ngroups = [['a', 'b'], ['c', 'd']]",
        "routing = 'shortest'\nlinks = [['a', 'b', 7], ['b', 'c'], ['d', 'b']]",
        "\"\\u001b\" = 1",
    ];
    let texts = heads.map(|head| format!("{head}\n{NODES}"));
    let wide = format!("\u{feff}{}", texts[0]);
    let wide = [u16::to_le_bytes, u16::to_be_bytes]
        .map(|unit| wide.encode_utf16().flat_map(unit).collect());
    texts
        .map(String::into_bytes)
        .into_iter()
        .chain(wide)
        .chain([b"nodes.a.address='[::1]:1'".into()])
}

libfuzzer_sys::fuzz_target!(init: sow(seeds(), "topology"), |input: &[u8]| {
    if let Err(error) = termline_driver::fuzzing::topology(input) {
        let lines = 1 + input.iter().filter(|&&byte| byte == b'\n').count();
        assert!(error.line().is_none_or(|line| (1..=lines).contains(&line)), "{error}");
        assert_printable(error);
    }
});
