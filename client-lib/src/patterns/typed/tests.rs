use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::*;
use crate::Error;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Sample<'a> {
    Unit,
    Text(&'a str),
    Pair(i128, Option<char>),
    Fields { flag: bool, table: BTreeMap<String, Vec<f64>> },
    Nested(#[serde(borrow)] Box<Sample<'a>>),
    Nothings(Vec<()>),
    Numbers(Vec<u64>),
}

impl Typed for Sample<'_> {
    const TAG: u32 = 0x0403_0201;
}

fn samples() -> [Sample<'static>; 7] {
    let table = BTreeMap::from([("a".into(), vec![1.5]), ("b".into(), vec![])]);
    [
        Sample::Unit,
        Sample::Text("héllo"),
        Sample::Pair(i128::MIN, Some('é')),
        Sample::Fields { flag: true, table },
        Sample::Nested(Sample::Text("").into()),
        Sample::Nothings(vec![(); 100]),
        Sample::Numbers(vec![0, u64::MAX]),
    ]
}

fn fault(body: &[u8]) -> TypeError {
    [&[1, 2, 3, 4, 1], body].concat().decode::<Sample>().unwrap_err()
}

#[test]
fn the_format_is_fixed() {
    let stored = [1, 2, 3, 4, 1, 1, 2, b'h', b'i'];
    assert_eq!(encode(&Sample::Text("hi")).unwrap(), stored);
    assert_eq!(stored.decode(), Ok(Sample::Text("hi")));
    assert_eq!([1, 2, 3, 4, 2, 0].decode::<Sample>(), Err(TypeError::Version { found: 2 }));
}

#[test]
fn a_value_comes_back_from_exactly_its_bytes() {
    for sample in samples() {
        let mut bytes = encode(&sample).unwrap();
        assert_eq!(bytes.decode::<Sample>().unwrap(), sample);
        for length in 0..bytes.len() {
            assert_eq!(bytes[..length].decode::<Sample>(), Err(TypeError::Truncated));
        }
        bytes.extend([0, 0]);
        assert_eq!(bytes.decode::<Sample>(), Err(TypeError::Trailing { count: 2 }));
    }
}

#[test]
fn each_misfit_is_named() {
    let wrong = TypeError::WrongType { expected: Sample::TAG, found: 9 };
    assert_eq!([9, 0, 0, 0, 0].decode::<Sample>(), Err(wrong));
    assert_eq!(fault(&[7]), TypeError::UnknownVariant { index: 7 });
    assert_eq!(fault(&[4, 4, 99]), TypeError::UnknownVariant { index: 99 });
    assert_eq!(fault(&[1, 1, 0xff]), TypeError::Malformed);
    assert_eq!(fault(&[3, 2, 0]), TypeError::Malformed);
}

#[test]
fn neither_depth_nor_a_claimed_length_is_followed_without_bound() {
    assert_eq!(fault(&vec![4; 1 << 20]), TypeError::TooComplex);
    let deepest = (1..MAX_DEPTH).fold(Sample::Unit, |inner, _| Sample::Nested(inner.into()));
    assert_eq!(encode(&deepest).unwrap().decode::<Sample>().unwrap(), deepest);

    let huge = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f];
    assert_eq!(fault(&[&[5], &huge[..]].concat()), TypeError::TooComplex);
    for start in [&[1][..], &[3, 0], &[6]] {
        assert_eq!(fault(&[start, &huge].concat()), TypeError::Truncated);
    }
}

#[test]
fn a_changed_byte_gives_an_error_or_a_value_that_can_be_sent_on() {
    for bytes in samples().map(|sample| encode(&sample).unwrap()) {
        for (at, byte) in (0..bytes.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
            let mut changed = bytes.clone();
            changed[at] = byte;
            if let Ok(value) = changed.decode::<Sample>() {
                assert!(encode(&value).unwrap().len() <= changed.len());
            }
        }
    }
}

#[test]
fn a_type_that_needs_a_self_describing_format_is_refused() {
    #[derive(Debug, Serialize, Deserialize)]
    struct Flat {
        #[serde(flatten)]
        rest: BTreeMap<String, u8>,
    }
    impl Typed for Flat {
        const TAG: u32 = 0;
    }
    let encoded = encode(&Flat { rest: BTreeMap::new() });
    assert!(matches!(encoded, Err(Error::Type(TypeError::Unsupported))), "{encoded:?}");
    assert_eq!([0, 0, 0, 0, 1, 1, 0].decode::<Flat>().unwrap_err(), TypeError::Unsupported);
}
