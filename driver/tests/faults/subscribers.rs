//! Subscribers that die, dawdle or fall asleep.

use termline_client::{Client, Error, Event, Publication};

use crate::messages::{message, number_of, on_both_media, publish};
use crate::role;
use crate::support::{DEADLINE, Host, Process, Signal, wait_until};

fn idler(client: Client, words: &[&str]) {
    let _subscription = client.subscribe(words[0], 1).unwrap();
    role::hold("subscribed");
}

/// Has an [`idler`] hold a stream back, kills it without reaping it, and sees the stream go on.
fn kill_the_holder(launcher: &[&str]) {
    on_both_media("term-length=64k", |from, to, channel| {
        let victim = Process::spawn(&mut role::command(to, launcher, &[channel]));
        victim.wait_for_note("subscribed");
        let mut subscription = to.client().subscribe(channel, 1).unwrap();
        let mut publication = publish(&from.client(), channel, 1, false);
        std::thread::scope(|scope| {
            scope.spawn(|| send(&mut publication, 1000, 1000));
            let mut expect =
                |number| assert_eq!(number_of(&subscription.recv(DEADLINE).unwrap()), number);
            (0..20).for_each(&mut expect);
            assert!(to.run(&["stat"]).text().contains("held by faults"));
            victim.signal(Signal::KILL);
            (20..1000).for_each(expect);
        });
        let status = || std::fs::read_to_string(format!("/proc/{}/status", victim.id())).unwrap();
        wait_until("a zombie", || status().contains("State:\tZ"));
        assert_eq!(to.stats().sessions[0].readers.len(), 1);
    });
}

fn send(publication: &mut Publication, count: u64, length: usize) {
    (0..count).for_each(|number| _ = publication.send(&message(number, length), DEADLINE).unwrap());
}

#[test]
fn one_that_is_killed_and_never_reaped_holds_nobody_back() {
    role::play(idler);
    kill_the_holder(&[]);
}

#[test]
#[ignore = "needs root, for a PID namespace"]
fn one_that_is_killed_in_another_pid_namespace_holds_nobody_back() {
    role::play(|client, words| {
        assert_eq!(std::process::id(), 1);
        idler(client, words);
    });
    kill_the_holder(&["unshare", "--pid", "--kill-child"]);
}

/// Messages are longer than a term, so wherever a subscriber rejoins is inside one.
#[test]
fn when_all_are_droppable_each_is_dropped_told_and_rejoins_at_a_whole_message() {
    const MESSAGES: u64 = 50;
    role::play(|client, words| {
        let mut subscription = client.subscribe(words[0], 1).unwrap();
        role::hold("subscribed");
        let Err(Error::Loss(loss)) = subscription.recv(DEADLINE) else { panic!("no loss") };
        let mut next = loss.messages.unwrap();
        eprintln!("told");
        while next <= MESSAGES {
            match subscription.recv(DEADLINE) {
                Err(Error::Loss(loss)) => next += loss.messages.unwrap(),
                other => {
                    assert_eq!(number_of(&other.unwrap()), next);
                    next += 1;
                    eprintln!("has {}.", next - 1);
                }
            }
        }
    });
    on_both_media("term-length=64k&tether=false", |from, to, channel| {
        let mut slow = [(); 2].map(|()| role::cast(to, &[channel]));
        slow.iter().for_each(|each| drop(each.wait_for_note("subscribed")));
        let mut publication = publish(&from.client(), channel, 1, false);
        send(&mut publication, MESSAGES, 100_000);
        wait_until("all to arrive", || to.stats().sessions[0].sequence == MESSAGES);
        for each in &mut slow {
            each.write("\n");
            each.wait_for_note("told");
        }
        publication.send(&message(MESSAGES, 100_000), DEADLINE).unwrap();
        for each in slow {
            each.wait_for_note(&format!("has {MESSAGES}."));
            each.finish().success();
        }
    });
}

#[test]
fn the_bytes_of_one_asleep_in_its_callback_outlast_the_publisher_and_the_driver() {
    role::play(|client, words| {
        let (mut subscription, mut seen) = (client.subscribe(words[0], 1).unwrap(), None);
        drop(client);
        eprintln!("subscribed");
        while seen.is_none() {
            let sleeper = |event: Event<'_>| {
                if let Event::Message(message) = event {
                    role::hold("asleep");
                    seen = Some(number_of(&message));
                }
            };
            subscription.poll_timeout(1, DEADLINE, sleeper).unwrap();
        }
        assert_eq!(seen, Some(0));
    });
    for channel in ["ipc".into(), format!("udp://{}", crate::support::free_address())] {
        let (mut host, channel) = (Host::start(), channel + "?term-length=64k");
        let sleeper = role::cast(&host, &[&channel]);
        sleeper.wait_for_note("subscribed");
        let mut publication = publish(&host.client(), &channel, 1, false);
        send(&mut publication, 1, 1000);
        sleeper.wait_for_note("asleep");
        while publication.offer(&[0xff; 1000]).is_ok() {}
        drop(publication);
        host.stop_driver(Signal::TERM).success();
        // Its successor clears the directory, and makes logs of its own.
        host.start_driver(&[]);
        let _subscription = host.client().subscribe(&channel, 1).unwrap();
        publish(&host.client(), &channel, 1, false).send(&[0xff; 1000], DEADLINE).unwrap();
        sleeper.finish().success();
    }
}
