//! Settings, topologies and key files, as editors and other systems save them.

use termline_driver::{Keys, Topology};

use crate::support::Host;

const KEY: &str = "# Z\u{fc}rich\ntermline-key-1 \
                   000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f\n";

/// `text` in each encoding, with each line ending, and with and without a byte-order mark.
fn ways_to_save(text: &str) -> Vec<Vec<u8>> {
    let ends = ["\n", "\r\n", "\r"].map(|end| text.replace('\n', end));
    let texts = ends.iter().flat_map(|text| [format!("\u{feff}{text}"), text.trim_end().into()]);
    let encode = |text: String| {
        [
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
            text.into_bytes(),
        ]
    };
    let latin_1 = text.chars().map(|c| c as u8).collect();
    texts.flat_map(encode).chain([latin_1]).collect()
}

#[test]
fn settings_mean_the_same_however_they_were_saved() {
    let host = Host::without_driver();
    for bytes in ways_to_save("# Z\u{fc}rich\nspin = \"50us\"\n") {
        host.write("driver.toml", &bytes);
        let printed = host.run(&["driver", "--check", "--config", "driver.toml"]).text();
        assert!(printed.contains("spin = \"50us\"") && printed.contains("line 2"), "{bytes:?}");
    }
}

#[test]
fn a_topology_means_the_same_however_it_was_saved() {
    let (host, text) =
        (Host::without_driver(), "# Z\u{fc}rich\n[nodes]\na.address = '127.0.0.1:1'\n");
    let expected = text.parse::<Topology>().unwrap();
    for bytes in ways_to_save(text) {
        host.write("mesh.toml", &bytes);
        assert_eq!(Topology::load(host.root().join("mesh.toml")).unwrap(), expected, "{bytes:?}");
    }
}

#[test]
fn a_key_file_is_read_and_added_to_however_it_was_saved() {
    let host = Host::without_driver();
    let path = host.root().join("key");
    host.write("key", KEY);
    let expected = Keys::load(&path).unwrap();
    for bytes in ways_to_save(KEY) {
        host.write("key", &bytes);
        assert_eq!(Keys::load(&path).unwrap(), expected, "{bytes:?}");
        let both = Keys::add_to(&path).unwrap();
        assert_eq!(Keys::load(&path).unwrap(), both, "{bytes:?}");
    }
}

#[test]
fn key_files_that_were_joined_keep_both_keys() {
    let (host, other) = (Host::without_driver(), KEY.replace("1f", "20"));
    host.write("plain", format!("{KEY}{other}"));
    host.write("joined", format!("\u{feff}{KEY}\u{feff}{other}\u{1a}"));
    let [plain, joined] = ["plain", "joined"].map(|it| Keys::load(host.root().join(it)).unwrap());
    assert_eq!(plain, joined);
}
