//! A causal group in which answers overtake their question. The release's tests share this.

use std::time::Duration;

use termline_client::Error;
use termline_client::group::{Group, GroupEvent, GroupOptions, Order, To};

use crate::support::{DEADLINE, Host, Signal};

fn payload(group: &Group) -> Vec<u8> {
    loop {
        if let GroupEvent::Message(message) = group.recv(DEADLINE).unwrap() {
            return message.payload;
        }
    }
}

/// A chat on `asker` is paused when only one of two members on `host` has all of its question. That
/// member's answers to the other must meet back pressure, and must not block the question's rest.
pub fn answer_early(asker: &Host, host: &Host, home: Option<&str>) {
    let options = home.iter().fold(GroupOptions::new(Order::Causal), |it, &home| it.home(home));
    let mut args = vec!["group", "chat", "q", "--order", "causal"];
    args.extend(home.iter().flat_map(|home| ["--node", home]));
    let mut chat = asker.spawn(&args).ready();
    let join = |()| Group::join_with(&host.client(), "q", options.clone(), DEADLINE).unwrap();
    let [slow, answerer] = [(); 2].map(join);
    let to_slow = || To::Member(slow.id());
    // Once the chat has printed this, it knows both members.
    answerer.send(To::All, b"hello", DEADLINE).unwrap();
    chat.wait_for_output(|output| output == b"hello\n");
    assert!([&slow, &answerer].into_iter().all(|group| payload(group) == b"hello"));

    // This fills the slow member's buffer, so that it reads no more.
    answerer.send(to_slow(), &vec![0; 5 << 20], DEADLINE).unwrap();
    answerer.flush(DEADLINE).unwrap();
    let question = "?".repeat(900_000);
    chat.write(format!("{question}\n"));
    assert!(payload(&answerer) == question.as_bytes());
    chat.wait_until_thread_sleeps("termline-group", 50);
    chat.pause();
    assert_eq!(payload(&slow).len(), 5 << 20);

    let mut sent = 0;
    loop {
        match answerer.send(to_slow(), &[sent; 100_000], Duration::from_millis(200)) {
            Ok(()) => sent += 1,
            // The slow member holds back two answers without a word.
            Err(Error::TimedOut(_)) if sent > 2 => break,
            Err(Error::TimedOut(_)) => {}
            Err(error) => panic!("{error}"),
        }
        assert!(sent < 40, "answers are held back without a bound");
    }
    assert!(answerer.lagging().contains(&slow.id()));
    assert_eq!(slow.try_recv().unwrap(), None);

    chat.signal(Signal::CONT);
    assert!(payload(&slow) == question.as_bytes());
    (0..sent).for_each(|number| assert!(payload(&slow) == [number; 100_000]));
    answerer.send(to_slow(), b"last", DEADLINE).unwrap();
    assert_eq!(payload(&slow), b"last");
    assert!(host.stats().sessions.iter().any(|it| it.kind == "shared"), "no inbox was used");
}
