//! Envelopes: every way of writing them, filters, feeds, limits and damage.

mod common;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant, SystemTime};

use common::topic::*;
use common::*;
use proptest::prelude::*;
use termline_log::*;

#[derive(Clone, Copy, Debug)]
enum Way {
    Offer,
    Vectored,
    Batch,
    Claim,
    Stream,
    AfterLeakedClaim,
}

/// Writes a message in the given way if the log allows it, and returns the numbers that it got.
fn write(writer: &mut Writer, way: Way, bytes: &[u8]) -> Vec<u64> {
    let (front, back) = bytes.split_at(bytes.len() / 3);
    let sequence = match way {
        Way::Vectored => writer.offer_vectored(&[front, &[], back]),
        Way::Batch => {
            let (first, count) = writer.offer_batch(&[bytes; 3]).unwrap();
            return Vec::from_iter(first.0..first.0 + count as u64);
        }
        Way::Claim if bytes.len() < writer.max_claim() => {
            writer.claim(bytes.len()).map(|mut claim| {
                claim.copy_from_slice(bytes);
                claim.commit()
            })
        }
        Way::Stream if writer.log().params().kind == LogKind::Exclusive => {
            writer.stream(&[front, back]).unwrap().resume()
        }
        Way::AfterLeakedClaim => {
            std::mem::forget(writer.claim(1));
            writer.offer(bytes)
        }
        _ => writer.offer(bytes),
    };
    vec![sequence.unwrap().0]
}

fn message() -> impl Strategy<Value = (String, usize, Way)> {
    use Way::*;
    let name = prop_oneof![4 => "p/[ab]/[a-z]{1,22}", 1 => "p/[ab]/[a-zé]{1,125}", 1 => "p|p/[ab]"];
    let way = prop::sample::select(&[Offer, Vectored, Batch, Claim, Stream, AfterLeakedClaim][..]);
    (name, prop_oneof![3 => 0..70usize, 1 => 0..3000usize], way)
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn readers_get_the_names_that_they_asked_for_in_order(
        (kind, max_frame) in shapes(),
        stamped: bool,
        rounds in prop::collection::vec((prop::collection::vec(message(), 0..12), 1..9usize), 1..20),
    ) {
        let mut session = Session::new(kind, max_frame, Declaration { stamped, ..declare("p/**") });
        let filters = [None, Some("p/a/**"), Some("p/*"), Some("p/b"), Some("**")];
        let roles = filters.into_iter().flat_map(|it| [(it, Role::TETHERED), (it, Role::DROPPABLE)]);
        let mut readers = Vec::from_iter(roles.map(|(it, role)| (it, session.reader(role, it))));
        for (messages, limit) in rounds {
            let mut sent = Vec::new();
            for (name, length, way) in messages {
                let payload = payload(sent.len() as u64, length);
                session.writer.set_topic(&name).unwrap().unwrap();
                prop_assert_eq!(session.writer.topic(), Some(&*name));
                for sequence in write(&mut session.writer, way, &payload) {
                    sent.push(Named { sequence, name: name.clone(), payload: payload.clone() });
                }
                session.carry();
            }
            for (filter, reader) in &mut readers {
                let filter: TopicPattern = filter.unwrap_or("**").parse().unwrap();
                let wanted = Vec::from_iter(sent.iter().filter(|it| filter.matches(&it.name)).cloned());
                let mut got = take(reader, limit, limit % 2 == 0);
                got.extend(take(reader, usize::MAX, limit % 3 != 0));
                prop_assert_eq!(got, wanted);
            }
        }
    }

    #[test]
    fn scribbles_make_no_reader_panic_or_go_on_after_its_end(
        (kind, max_frame) in shapes(),
        is_feed: bool,
        messages in prop::collection::vec(message(), 1..20),
        scribbles in prop::collection::vec((0..400u64, any::<u64>(), 0..64u32), 1..30),
    ) {
        let exposed = Exposed::new(LogParams { max_frame, ..params(kind) });
        let feed = is_feed.then_some(Feed { session: SessionId(5), is_snapshot: false });
        let mut session = Session::on(exposed.log.clone(), Declaration { feed, ..declare("p/**") });
        let wanted = Some("p/a/**");
        let readers = [Role::TETHERED, Role::DROPPABLE].map(|role| session.reader(role, wanted));
        let readers = readers.into_iter().chain([session.latest(None), session.latest(wanted)]);
        messages.iter().for_each(|(name, length, _)| drop(session.send(name, *length)));
        for (word, bits, shift) in scribbles {
            exposed.write(8 * word, exposed.read(8 * word) ^ bits >> shift);
        }
        exposed.log.end(EndReason::Closed);
        for mut reader in readers {
            let mut ends = 0;
            reader.poll(1000, |item| match item {
                Item::Message(message) => assert!(Named::from(message).name.len() < 256 && ends == 0),
                Item::Loss(_) => assert_eq!(ends, 0),
                Item::End(_) => ends += 1,
            });
            prop_assert!(ends == 1 && !reader.advance());
        }
    }
}

#[test]
fn the_envelope_is_stored_as_documented() {
    let feed = Some(Feed { session: SessionId(5), is_snapshot: false });
    let mut session = Session::new(LogKind::Exclusive, 1408, Declaration { feed, ..declare("**") });
    let (mut plain, mut reader) = (tethered(&session.log), session.reader(Role::TETHERED, None));
    let (name, sent, sequence) = ("a/bcdef", Some(-2), Sequence(9));
    session.writer.set_forwarded(Forwarded { name, sent, sequence, skipped: 3, retained: true });
    session.writer.offer(b"hi").unwrap();
    let numbers = [-2i64, 9, 3].map(i64::to_le_bytes).concat();
    let stored = [b"\x07\x07a/bcdef\0\0\0\0\0\0\0", &numbers[..], b"hi"].concat();
    assert_eq!(drain(&mut plain), [Got::Message(0, stored)]);

    assert!(reader.advance());
    let Some(Item::Message(got)) = reader.current() else { panic!("no message") };
    assert_eq!((got.session(), got.sequence(), got.topic()), (SessionId(5), sequence, Some(name)));
    assert_eq!((got.sent_nanos(), got.is_retained(), got.payload()), (sent, true, &b"hi"[..]));

    // Nothing of the forwarded envelope is left in the next one.
    let next = session.send("b", 40);
    assert_eq!(take_all(&mut reader), [next]);
}

#[test]
fn names_of_every_length_arrive() {
    let mut session = Session::new(LogKind::Exclusive, 1408, declare("**"));
    let mut reader = session.reader(Role::TETHERED, None);
    let letters = String::from_iter(('a'..='z').cycle().take(MAX_TOPIC_NAME));
    let lengths = (1..=MAX_TOPIC_NAME).rev();
    let sent = Vec::from_iter(lengths.map(|length| session.send(&letters[..length], length % 70)));
    assert_eq!(take_all(&mut reader), sent);
}

#[test]
fn short_named_messages_go_round_the_log_and_over_the_network() {
    for kind in KINDS {
        let mut session = Session::new(kind, 1408, declare("prices/**"));
        let mut reader = session.reader(Role::TETHERED, None);
        for number in 0..6000 {
            let sent = session.send(&format!("prices/SYM{number:05}"), number % 83);
            assert_eq!(take_all(&mut reader), [sent]);
        }
        for bad in ["pricey/SYM00001", "prices/SYM0000*", "prices/SYM00001//a", "prices/SYM00001/"]
        {
            assert!(session.writer.set_topic(bad).unwrap().is_err(), "{bad}");
        }
    }
}

#[test]
fn one_name_needs_no_envelope_unless_it_is_stamped() {
    for stamped in [false, true] {
        let mut session =
            Session::new(LogKind::Shared, 1408, Declaration { stamped, ..declare("a") });
        let (mut plain, mut reader) =
            (tethered(&session.log), session.reader(Role::TETHERED, None));
        let claim = session.writer.claim(8).unwrap();
        let before = SystemTime::now();
        claim.commit();
        assert_eq!(take_all(&mut plain)[0].payload.len(), if stamped { 24 } else { 8 });
        assert!(reader.advance());
        let Some(Item::Message(got)) = reader.current() else { panic!("no message") };
        assert_eq!((got.topic(), got.len()), (Some("a"), 8));
        assert_eq!(got.sent_at().map(|sent| sent >= before), stamped.then_some(true));
        assert_eq!(session.log.readers().age(reader.slot()).is_some(), stamped);
    }
}

#[test]
fn a_message_without_a_good_name_is_refused_in_every_way() {
    for kind in PUBLISHED {
        let Session { mut writer, log, .. } = Session::new(kind, 1408, declare("p/**"));
        for bad in ["q/a", "pp", "p//a", "p/*", ""] {
            let refusals = [
                writer.offer(&[0; 8]).err(),
                writer.offer(&[0; 5000]).err(),
                writer.offer_vectored(&[]).err(),
                writer.offer_batch(&[[0; 8]]).err(),
                writer.claim(8).err(),
                writer.stream(&[]).err(),
            ];
            assert_eq!((refusals, writer.topic()), ([Some(Refusal::NoTopic); 6], None));
            writer.set_topic("/p/a").unwrap().unwrap();
            writer.set_topic(bad).unwrap().unwrap_err();
        }
        assert_eq!(log.tail().position, Position(0));
    }
}

#[test]
fn a_claim_reserved_for_another_name_is_not_handed_out() {
    for name in [&format!("p/{}", "x".repeat(200)), "outside"] {
        let mut session = Session::new(LogKind::Exclusive, 1408, declare("p/**"));
        let mut reader = session.reader(Role::TETHERED, None);
        session.writer.set_topic("p/a").unwrap().unwrap();
        session.writer.reserve_claim(8).unwrap();
        let _ = session.writer.set_topic(name);
        assert!(catch_unwind(AssertUnwindSafe(|| session.writer.take_claim(8).commit())).is_err());
        let next = session.send("p/b", 8);
        assert_eq!(take_all(&mut reader), [next]);
    }
}

#[test]
fn the_limits_leave_room_for_the_envelope() {
    for (kind, max_message) in PUBLISHED.into_iter().flat_map(|it| [(it, 5000), (it, 1 << 20)]) {
        let log = log(LogParams { max_message, ..datagram_params(kind) });
        let mut session = Session::on(log, declare("**"));
        let mut reader = session.reader(Role::TETHERED, None);
        session.writer.set_topic("seventh").unwrap().unwrap();
        let (writer, too_long) = (&mut session.writer, |limit| Some(Refusal::TooLong { limit }));
        let (claim, offer, message) =
            (writer.max_claim(), writer.max_offer(), writer.max_message());
        assert_eq!(claim, 1408 - 32 - 16);
        assert_eq!(writer.claim(claim + 1).err(), too_long(claim));
        assert_eq!(writer.claim(usize::MAX).err(), too_long(claim));
        assert_eq!(writer.offer(&vec![0; offer + 1]).err(), too_long(offer));
        assert_eq!(writer.stream(&[&vec![0; message + 1]]).err(), too_long(message));
        let sent = [claim, offer].map(|length| session.send("seventh", length));
        assert_eq!(take_all(&mut reader), sent);
    }
    let log = log(LogParams { max_message: 100, ..params(LogKind::Exclusive) });
    let mut writer = writer(&log).of_topic(&declare("**"));
    writer.set_topic(&"x".repeat(200)).unwrap().unwrap();
    assert_eq!(writer.offer(&[]), Err(Refusal::TooLong { limit: 0 }));
}

#[test]
fn a_malformed_envelope_ends_the_session_after_the_messages_before_it() {
    let malformed: [&[u8]; 6] = [
        b"",
        b"\0",
        b"\0\x07abcdef",
        b"\x01\x01a\0\0\0\0\0",
        b"\x02\x01a\0\0\0\0\0",
        b"\x80\x01a\0\0\0\0\0",
    ];
    for (bytes, case) in malformed.into_iter().flat_map(|it| (0..6).map(move |case| (it, case))) {
        let mut session = Session::new(LogKind::Shared, 1408, declare("**"));
        let readers = [Role::TETHERED, Role::DROPPABLE].map(|role| session.reader(role, None));
        let mut reader = readers.into_iter().nth(case / 2).unwrap_or(session.latest(None));
        session.send("first", 0);
        writer(&session.log).offer(bytes).unwrap();
        session.send("last", 0);
        let mut got = if case % 2 == 0 { drain(&mut reader) } else { Vec::new() };
        while reader.advance() {
            got.push(reader.current().unwrap().into());
        }
        assert_eq!(
            got,
            [Got::Message(0, vec![]), Got::End(EndReason::Corrupt)],
            "{bytes:?} {case}"
        );
        assert_eq!(session.log.ended(), Some(EndReason::Corrupt));
    }
}

#[test]
fn the_current_message_outlasts_a_scribble_on_its_envelope() {
    let exposed = Exposed::new(params(LogKind::Exclusive));
    let mut session = Session::on(exposed.log.clone(), declare("**"));
    let mut reader = session.reader(Role::TETHERED, None);
    let sent = session.send("a", 8);
    assert!(reader.advance());
    exposed.write(32, u64::MAX);
    assert_eq!(reader.current().map(Got::from), Some(Got::Message(0, sent.payload)));
}

#[test]
fn unwanted_messages_neither_hold_the_publisher_nor_put_the_reader_to_sleep() {
    for polls in [false, true] {
        let log = log(LogParams::new(LogKind::Exclusive, 4 << 20));
        let mut session = Session::on(log, declare("**"));
        let mut reader = session.reader(Role::TETHERED, Some("rare"));
        (0..150_000).for_each(|_| drop(session.send("common", 0)));
        let rare = session.send("rare", 8);
        let mut got = Vec::new();
        while got.is_empty() {
            rang(&session.log);
            got = take(&mut reader, 1, polls);
            assert!(rang(&session.log) || !got.is_empty(), "the reader would sleep");
            assert_eq!(session.log.readers().status(reader.slot()).unwrap().1, reader.progress().0);
        }
        assert_eq!(got, [rare]);
    }
}

#[test]
fn a_filter_loses_nothing_while_writers_race() {
    const EACH: u64 = 10_000;
    let (log, declared) = (log(datagram_params(LogKind::Shared)), declare("**"));
    let mut reader = reader_of(&log, &declared, Role::TETHERED, Some("*/wanted"));
    let deadline = Instant::now() + Duration::from_secs(60);
    let pause = || {
        assert!(Instant::now() < deadline);
        std::thread::yield_now();
    };
    let body = |number: u64| payload(number, if number % 50 < 2 { 3000 } else { 20 });
    std::thread::scope(|scope| {
        for side in ["left", "right"] {
            let mut writer = writer(&log).of_topic(&declared);
            scope.spawn(move || {
                for number in 0..EACH {
                    let part = ["other", "wanted"][number as usize % 2];
                    writer.set_topic(&format!("{side}/{part}")).unwrap().unwrap();
                    while writer.offer(&body(number)).is_err() {
                        pause();
                    }
                }
            });
        }
        let mut next = [1, 1];
        while next != [EACH + 1; 2] {
            for message in take_all(&mut reader) {
                let next = &mut next[usize::from(message.name == "left/wanted")];
                assert_eq!(message.payload, body(*next));
                *next += 2;
            }
            pause();
        }
    });
}

#[test]
fn plain_payloads_of_every_short_length_arrive() {
    for kind in PUBLISHED {
        let log = log(params(kind));
        let (mut reader, mut writer) = (tethered(&log), writer(&log));
        for length in 0..80 {
            let sequences = 3 * length as u64..3 * length as u64 + 3;
            publish(&mut writer, sequences.clone(), length);
            assert_eq!(drain(&mut reader), published(sequences, length));
        }
    }
}
