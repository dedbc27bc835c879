//! Pins the encoding that `docs/wire.md` describes.

use super::*;
use crate::protocol::mesh::Slot;
use crate::protocol::mesh::notes::{Note, Page, Part, Pull, QueryNote};

const STAMP: Timestamp = Timestamp { incarnation: Incarnation(1), clock: 2 };
const VERSION: Version = Version { serial: 3, incarnation: Incarnation(1) };
const ID: CircuitId = CircuitId([9, 0, 0, 0, 0, 0, 0, 0]);
const RUN: RunId = RunId(7);
const A: NodeId = NodeId(10);
const B: NodeId = NodeId(11);

/// `fields` are little-endian numbers, each as `value:bytes` or else of one byte.
fn bytes_of(fields: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    for field in fields.split_whitespace() {
        let (value, width) = field.split_once(':').unwrap_or((field, "1"));
        bytes.extend(&value.parse::<u64>().unwrap().to_le_bytes()[..width.parse().unwrap()]);
    }
    bytes
}

#[track_caller]
fn pin(packet: Packet, fields: &str) {
    let mut bytes = [&b"TLMESH\0\x01"[..], &bytes_of(fields)].concat();
    assert_eq!(packet.encode(), bytes);
    assert_eq!(Packet::parse(&bytes[8..bytes.len() - 1]), None);
    bytes.push(0xFF);
    assert_eq!(Packet::parse(&bytes[8..]), Some(packet), "later versions may append fields");
}

#[test]
fn packets() {
    let hello = Hello {
        stamp: STAMP,
        epoch: 3,
        echo: Some((STAMP, 4)),
        wants_reply: true,
        leaving: false,
        digest: 5,
        fingerprint: 6,
        credentials: None,
        hops: None,
    };
    pin(Packet::Hello(hello.clone()), "0 1:8 2:8 3:4 1 1:8 2:8 4:8 1 0 5:8 6:4");
    let credentials = Credentials { from: A, to: B, token: 7, proof: 8 };
    let shown = Hello { credentials: Some(credentials), hops: Some(9), ..hello.clone() };
    let (shown, appended) = (Packet::Hello(shown), borsh::to_vec(&(credentials, 9u64)).unwrap());
    let bytes = [Packet::Hello(hello).encode(), appended].concat();
    assert_eq!((&shown.encode(), Packet::parse(&bytes[8..])), (&bytes, Some(shown)));
    for (tag, step) in [Step::Introduction, Step::Challenge, Step::Answer].iter().enumerate() {
        let check = Packet::PathCheck(PathCheck { credentials, step: step(9) });
        pin(check, &format!("5 10:4 11:4 7:8 8:8 {tag} 9:8"));
    }
    pin(
        Packet::Fragment(Fragment { id: 1, index: 2, count: 3, bytes: vec![4] }),
        "6 1:8 2 3 1:4 4",
    );
    let advert = Advert { node: A, version: VERSION, neighbours: vec![B], edition: None };
    pin(Packet::Advert(advert.clone()), "1 10:4 3:8 1:8 1:4 11:4");
    let edition = Some(Edition { revision: 5, leaving: true });
    let advert = Packet::Advert(Advert { edition, ..advert });
    let bytes = bytes_of("1 10:4 3:8 1:8 1:4 11:4 5:8 1");
    assert_eq!((&advert.encode()[8..], Packet::parse(&bytes)), (&bytes[..], Some(advert)));
    let summary = Packet::Summary { range: (A, B), versions: vec![(A, VERSION)] };
    pin(summary, "2 10:4 11:4 1:4 10:4 3:8 1:8");
    let body = Body::Abort { run: RUN };
    pin(Packet::Routed { from: A, to: B, hops_left: 5, body }, "4 10:4 11:4 5 3 7:8");
}

#[test]
fn bodies() {
    for (body, fields) in [
        (Body::Ask { run: RUN, stream: 1, session: 2 }, "1 7:8 1:4 2:4"),
        (Body::Listening { run: RUN, history: true }, "2 7:8 1"),
        (Body::Abort { run: RUN }, "3 7:8"),
        (Body::Trace { asked: STAMP, hops: vec![(A, 5)] }, "4 1:8 2:8 1:4 10:4 5:4"),
        (Body::Traced { asked: STAMP, hops: vec![] }, "5 1:8 2:8 0:4"),
        (Body::Waiting { run: RUN }, "6 7:8"),
    ] {
        pin(Packet::Direct(body), &format!("3 {fields}"));
    }
}

#[track_caller]
fn pin_datagram(datagram: Datagram, fields: &str) {
    pin(Packet::Direct(Body::Datagram(datagram)), &format!("3 0 {fields}"));
}

#[test]
fn datagrams() {
    use Outcome::*;
    pin_datagram(Datagram::WantTicket { asked: STAMP }, "0 1:8 2:8");
    let ticket = Timestamp { incarnation: Incarnation(3), clock: 4 };
    pin_datagram(Datagram::Ticket { asked: STAMP, ticket }, "1 1:8 2:8 3:8 4:8");
    for (tag, outcome) in [Delivered, NoListener, Full, NoRoute, Unknown].into_iter().enumerate() {
        let acknowledge = Datagram::Acknowledge { incarnation: Incarnation(1), id: 2, outcome };
        pin_datagram(acknowledge, &format!("3 1:8 2:8 {tag}"));
    }
    pin_datagram(Datagram::Forget { incarnation: Incarnation(1), floor: 2 }, "4 1:8 2:8");
}

#[test]
fn contents() {
    use Cause::*;
    let pin = |content, fields: &str| {
        let (incarnation, ticket) = (Incarnation(3), STAMP);
        let send = Datagram::Send { incarnation, id: 5, floor: 4, ticket, valid_ms: 6, content };
        pin_datagram(send, &format!("2 3:8 5:8 4:8 1:8 2:8 6:4 {fields}"));
    };
    let user = Content::User { to: "a".into(), from: "b".into(), payload: vec![7] };
    pin(user, "0 1:4 97 1:4 98 1:4 7");
    let plan = Plan {
        origin: A,
        run: RUN,
        generation: 1,
        stream: 2,
        session: 3,
        initial_term_id: 4,
        term_length: 5,
        mtu: 6,
        grows: false,
        pace: None,
        position: 7,
        sequence: 8,
        published: (12, 13),
    };
    let bind = Bind { id: ID, plan, destinations: vec![B], hops_left: 9 };
    let fields = "1 9:8 10:4 7:8 1:8 2:4 3:4 4:4 5:4 6:4 7:8 8:8 12:8 13:8 1:4 11:4 9";
    pin(Content::Bind(bind.clone()), fields);
    let growing = Bind { plan: Plan { grows: true, ..plan }, ..bind.clone() };
    let bytes = [borsh::to_vec(&bind).unwrap(), vec![1]].concat();
    assert_eq!(borsh::to_vec(&growing).unwrap(), bytes);
    assert_eq!(borsh::from_slice::<Bind>(&bytes).unwrap(), growing);
    let tagged = [2, 5, 0, 0, 0, 0, 0, 0, 0];
    for (pace, tail) in
        [(Pace::Slowest, &[0][..]), (Pace::Fastest, &[1]), (Pace::Tagged(5), &tagged)]
    {
        let paced = Bind { plan: Plan { pace: Some(pace), ..plan }, ..bind.clone() };
        let bytes = [&borsh::to_vec(&bind).unwrap()[..], &[0], tail].concat();
        assert_eq!(borsh::to_vec(&paced).unwrap(), bytes);
        assert_eq!(borsh::from_slice::<Bind>(&bytes).unwrap(), paced);
    }
    let left = Departures { position: Position(1), receivers: 2, missed: Missed::default() };
    let causes = [NoSubscriber { left: Left(left) }, NoRoute, RelayFull, HopLimit, NoResources];
    for (cause, fields) in causes.into_iter().zip(["0 1:8 2:2", "1", "2", "3", "4"]) {
        let verdicts = vec![Verdict { destination: A, at: B, cause }];
        let answer = Content::Answer(Answer { to: ID, id: Some(ID), verdicts });
        pin(answer, &format!("2 9:8 1 9:8 1:4 10:4 11:4 {fields}"));
    }
    pin(Content::Unbind { id: ID }, "3 9:8");
}

#[test]
fn notes() {
    let (asked, incarnation, changes) = (STAMP, Incarnation(3), vec![(Slot(7), Some(vec![8]))]);
    let page = Page { asked, incarnation, after: 4, through: 5, latest: 6, last: true, changes };
    let part = Part { answer: 1, asked: Some(2), length: 3, index: 4, bytes: vec![5] };
    let query = |note| Note::Query(9, note);
    let port = b"termline.notes.1".map(|byte| byte.to_string()).join(" ");
    for (note, fields) in [
        (Note::Pull(Pull { asked, incarnation, after: 4 }), "0 1:8 2:8 3:8 4:8"),
        (Note::Page(page), "1 1:8 2:8 3:8 4:8 5:8 6:8 1 1:4 7:4 1 1:4 8"),
        (query(QueryNote::Ask { question: vec![1] }), "2 9:8 0 1:4 1"),
        (query(QueryNote::Part(part)), "2 9:8 1 1:8 1 2:8 3:4 4:2 1:4 5"),
        (
            query(QueryNote::Fetch { answer: 1, asked: 2, parts: vec![3] }),
            "2 9:8 2 1:8 2:8 1:4 3:2",
        ),
        (query(QueryNote::Done), "2 9:8 3"),
        (query(QueryNote::Gone), "2 9:8 4"),
    ] {
        let (never, length) = (u64::MAX, bytes_of(fields).len());
        pin(
            Packet::Routed { from: A, to: B, hops_left: 5, body: note.wrap(incarnation, 6) },
            &format!(
                "4 10:4 11:4 5 0 2 3:8 6:8 0:8 0:8 {never}:8 0:4 0 16:4 {port} 0:4 {length}:4 {fields}"
            ),
        );
    }
}

#[test]
fn what_departed_subscribers_missed_follows_an_answer() {
    let missed = Missed { lost_before: Position(4), ..Missed::before(Position(3), 1) };
    let left = Left(Departures { position: Position(1), receivers: 2, missed });
    let verdict = Verdict { destination: A, at: B, cause: Cause::NoSubscriber { left } };
    let answer = Answer { to: ID, id: None, verdicts: vec![verdict] };
    let bytes = borsh::to_vec(&answer).unwrap();
    let tail =
        [&[1, 0, 0, 0, 1, 0][..], &3u64.to_le_bytes(), &4u64.to_le_bytes(), &[0; 8]].concat();
    assert_eq!(bytes[32..], tail);
    assert_eq!(borsh::from_slice::<Answer>(&bytes).unwrap(), answer);
}
