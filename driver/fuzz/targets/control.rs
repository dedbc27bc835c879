//! Control messages in both directions, the circuit handshake, remote replay, and what nodes say
//! about topics.
#![no_main]

use borsh::{BorshDeserialize, BorshSerialize};
use termline_client::control::{self, Answer, Command, Reply, Request, TopicCommand};
use termline_client::service::replay::{Record, ReplayRequest};
use termline_client::{Channel, Schema, StreamId, TopicPattern, fuzzing};
use termline_driver::fuzzing::topic_message;
use termline_fuzz::{assert_printable, sow};
use termline_log::archive::{RecordingName, Settings, TERM_LENGTHS};

/// The messages of a connection whose bytes arrive `step` at a time. Each has only one encoding.
fn messages<T: BorshSerialize + BorshDeserialize>(
    input: &[u8],
    step: usize,
    limit: usize,
) -> Vec<T> {
    let (mut buffer, mut found, mut rest) = (Vec::new(), Vec::new(), input);
    for chunk in input.chunks(step) {
        buffer.extend(chunk);
        loop {
            match control::decode(&mut buffer, limit) {
                Ok(Some(message)) => {
                    rest = rest.strip_prefix(&control::encode(&message)[..]).unwrap();
                    found.push(message);
                }
                Ok(None) => break,
                Err(_) => return found,
            }
        }
        assert!(buffer.len() < 4 + limit);
    }
    assert_eq!(buffer, rest);
    found
}

/// The checks that a driver makes of a command's fields.
fn check_command(command: Command) {
    match command {
        Command::Publish { channel, .. } | Command::Subscribe { channel, .. } => {
            channel.parse::<Channel>().err().into_iter().for_each(assert_printable);
        }
        Command::StartRecordingWith { name, channel, stream, policy } => {
            name.parse::<RecordingName>().err().into_iter().for_each(assert_printable);
            let settings = policy.applied_to(Settings::new(channel, StreamId(stream)));
            assert!(TERM_LENGTHS.contains(&settings.term_length));
        }
        Command::SendDatagram { node, port, .. } => {
            let checks = [control::check_node_name(&node), control::check_port_name(&port)];
            checks.into_iter().filter_map(Result::err).for_each(assert_printable);
        }
        Command::Topic(TopicCommand::Publish { channel, schema, .. }) => {
            channel.parse::<Channel>().err().into_iter().for_each(assert_printable);
            Schema::try_from(schema).err().into_iter().for_each(assert_printable);
        }
        Command::Topic(TopicCommand::List { pattern, .. } | TopicCommand::Clear { pattern }) => {
            pattern.parse::<TopicPattern>().err().into_iter().for_each(assert_printable);
        }
        _ => {}
    }
}

fn check_answer(answer: Answer) {
    match answer.into_result() {
        Ok(Answer::Session(joined)) => assert_eq!(joined.point().position.0, joined.point.1),
        Ok(_) => {}
        Err(error) => drop(std::hint::black_box(error.to_string())),
    }
}

/// Every variant of `T`, found by decoding its tag and zeros after `prefix`.
fn variants<T: BorshSerialize + BorshDeserialize>(prefix: &[u8]) -> impl Iterator<Item = T> {
    (0..=255)
        .filter_map(move |tag| T::deserialize(&mut &[prefix, &[tag], &[0; 99]].concat()[..]).ok())
}

fn seeds() -> Vec<Vec<u8>> {
    let channel = "udp://h:1?mtu=8k".into();
    let command = Command::Publish { channel, stream: 1, shared: true, unattended: false };
    let topics = variants(&[]).chain([TopicCommand::Clear { pattern: "a/*/**".into() }]);
    let commands = topics.map(Command::Topic).chain([command]);
    let requests = variants(&[0; 8]).chain(commands.map(|command| Request { id: 1, command }));
    let requests = requests.map(|it| (0, control::encode(&it)));
    let replies = variants::<Reply>(&[0; 8]).map(|it| (1, control::encode(&it)));
    let records = variants::<Record>(&[]).chain(variants(&[5]));
    let records = records.map(|it| (2, borsh::to_vec(&it).unwrap()));
    let signals = [&[0; 21][..], &[1; 17], b"\x02\x02\0\0\0no", b"\x03\x01\x01\0\0\0a"];
    let signals = signals.map(|it| (3, [b"TLCIRC\x01", it].concat()));
    let others = [(4, b"\x01\0\0\0a\0\x01timetime".into()), (5, control::greeting().into())];
    let all = requests.chain(replies).chain(records).chain(signals).chain(others);
    // Every entry and question, as its tag, the fields before its pattern, the pattern and zeros.
    let about_topics = (0..4).flat_map(|tag| [0, 4, 8, 12].map(|fields| (tag, fields)));
    let all = all.chain(about_topics.map(|(tag, fields)| {
        (6, [&[tag][..], &vec![0; fields], b"\x04\0\0\0a/**", &[0; 48]].concat())
    }));
    all.map(|(parser, bytes)| [vec![parser, 7], bytes].concat()).collect()
}

libfuzzer_sys::fuzz_target!(init: sow(seeds(), "control"), |input: &[u8]| {
    let [parser, step, ref bytes @ ..] = *input else { return };
    let step = 1 + usize::from(step);
    match parser % 7 {
        0 => {
            let requests = messages::<Request>(bytes, step, control::MAX_REQUEST);
            requests.into_iter().for_each(|request| check_command(request.command));
        }
        1 => {
            let replies = messages::<Reply>(bytes, step, control::MAX_REPLY);
            replies.into_iter().for_each(|reply| check_answer(reply.answer));
        }
        2 => {
            if let Ok(Record::Fault(fault)) = Record::deserialize(&mut &*bytes) {
                assert_printable(fuzzing::replay_error(fault));
            }
        }
        3 => assert!(fuzzing::recode_signal(bytes).is_none_or(|again| again == bytes)),
        4 => {
            if let Ok(wanted) = borsh::from_slice::<ReplayRequest>(bytes) {
                let _ = std::hint::black_box(wanted.options());
                wanted.name.parse::<RecordingName>().err().into_iter().for_each(assert_printable);
            }
        }
        6 => topic_message(bytes).into_iter().for_each(assert_printable),
        _ => {
            let (Some(theirs), ours) = (bytes.first_chunk(), control::greeting()) else { return };
            assert_eq!(control::check_greeting(theirs, &ours).is_ok(), *theirs == ours);
        }
    }
});
