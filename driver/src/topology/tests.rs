use super::*;

const NODES: &str = r#"[nodes]
d = { address = "127.0.0.1:4" }
a = { address = "127.0.0.1:1" }
b = { address = "127.0.0.1:2" }
c = { address = "127.0.0.1:3" }
"#;

/// Each link in each direction, such as `a>b:1`.
fn links(head: &str) -> String {
    let Topology { nodes, .. } = format!("{head}\n{NODES}").parse().unwrap();
    let each = nodes.iter().flat_map(|from| from.links.iter().map(move |link| (from, link)));
    let mut all: Vec<_> = each
        .map(|(from, &(to, cost))| format!("{}>{}:{cost}", from.name, nodes[to].name))
        .collect();
    all.sort();
    all.join(" ")
}

#[test]
fn each_mode_gives_its_links() {
    assert_eq!(links("routing = 'direct'").split(' ').count(), 12);
    assert_eq!(links("routing = 'ring'"), "a>b:1 a>d:4 b>a:4 b>c:1 c>b:4 c>d:1 d>a:1 d>c:4");
    assert_eq!(
        links("routing = 'fat-tree'\ngroups = [['a', 'b'], ['c', 'd']]"),
        "a>b:1 a>c:1 b>a:1 c>a:1 c>d:1 d>c:1"
    );
    assert_eq!(
        links("links = [['a', 'b', 7], ['b', 'c'], ['c', 'b'], ['d', 'b']]"),
        "a>b:7 b>a:7 b>c:1 b>d:1 c>b:1 d>b:1"
    );
}

#[test]
fn files_from_windows_mean_the_same() {
    let plain = format!("routing = 'ring'\n{NODES}");
    let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    let wide: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let legacy = [b"# Z\xFCrich\nrouting = 'Ring'\n", NODES.as_bytes()].concat();
    for bytes in [windows.as_bytes(), &wide, &legacy] {
        assert_eq!(crate::text_file::decode(bytes).parse::<Topology>(), plain.parse());
    }
}

#[test]
fn names_are_not_looked_up_and_addresses_are_no_part_of_the_fingerprint() {
    let plain: Topology = format!("routing = 'ring'\n{NODES}").parse().unwrap();
    let named = NODES.replace("127.0.0.1:1", "nowhere.invalid:1");
    let named: Topology = format!("routing = 'ring'\n{named}").parse().unwrap();
    assert_eq!(named.find("a").unwrap().literal_address(), None);
    assert_eq!(named.fingerprint(), plain.fingerprint());
}

#[test]
fn each_mistake_is_named_with_its_line() {
    let direct = |nodes: &str| format!("routing = 'direct'\n{NODES}{nodes}");
    let head = |head: &str| format!("{head}\n{NODES}");
    for (text, line, expected) in [
        (head("\nlinks = [\n['a', 'b'],\n['b', 'cc']]"), 4, r#"no node "cc"; did you mean "c"?"#),
        (head("links = [['a', 'b'], ['b', 'c']]"), 3, r#""d" is unreachable"#),
        (head("links = [['a', 'a']]"), 1, "linked to itself"),
        (head("links = [['a', 'b', 0]]"), 1, "a cost from 1"),
        (head("links = [['a', 'b', 2], ['b', 'a']]"), 1, "two costs"),
        (head("\nruoting = 'ring'"), 2, "ruoting"),
        (head("routing\u{a0}= 'ring'"), 1, "holds U+00A0"),
        (head(r#""\u001b[2J" = 1"#), 1, r"unknown field `\u{1b}[2J`"),
        (head("routing = 'rnig'"), 1, r#"unknown routing "rnig""#),
        (head("groups = [['a'],\n['b', 'a']]"), 2, "listed twice"),
        (direct("e = { address = '127.0.0.1:2' }"), 7, r#"also the address of "b""#),
        (direct("e = { adress = '127.0.0.1:5' }"), 7, "adress"),
        (direct("e = { address = '127.0.0.1' }"), 7, "HOST:PORT"),
        (direct("e = { address = '[::ffff:127.0.0.1]:2' }"), 7, r#"also the address of "b""#),
        (
            direct("e = { address = 'h:5' }\nf = { address = 'H:5' }"),
            8,
            r#"also the address of "e""#,
        ),
        (direct("e = { address = '10.0.0.256:5' }"), 7, "no address or host name"),
        (direct("e = { address = '0.0.0.0:5' }"), 7, "own address"),
        (direct("e = { address = '[::1]:5' }"), 7, "one family"),
        (direct("e = '127.0.0.1:5'"), 7, "a table such as"),
        (direct("a = { address = '127.0.0.1:5' }"), 7, "duplicate"),
        (direct("'x y' = { address = '127.0.0.1:5' }"), 7, "letters"),
        (direct("e = { address = '127.0.0.1:5'"), 7, ""),
        (String::new(), 1, "no nodes"),
    ] {
        let error = text.parse::<Topology>().unwrap_err();
        assert!(error.to_string().contains(expected), "{text}\n{error}");
        assert_eq!(error.line(), Some(line), "{text}\n{error}");
    }
}
