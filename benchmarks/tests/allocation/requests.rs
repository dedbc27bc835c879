//! A local request and its reply, as bytes and as values.

use serde::{Deserialize, Serialize};
use termline_client::typed::{Decode, Typed};
use termline_client::{Caller, CallerOptions, Client, Queue, QueueOptions, Replied, Server};
use termline_driver::{Driver, DriverOptions};

use crate::counter::allocations;
use crate::link::PATIENCE;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Note<'a>(u32, &'a str);

impl Typed for Note<'_> {
    const TAG: u32 = 1;
}

/// How often this thread has called `write`, which is how a bell is rung.
fn writes() -> u64 {
    let counts = std::fs::read_to_string("/proc/thread-self/io").unwrap();
    counts.lines().find_map(|line| line.strip_prefix("syscw: ")).unwrap().parse().unwrap()
}

#[test]
fn requests_and_replies_allocate_nothing_and_ring_no_bell() {
    let dir = tempfile::tempdir().unwrap();
    let _driver = Driver::start(DriverOptions::new().dir(dir.path())).unwrap();
    let client = Client::connect_to(dir.path()).unwrap();
    let queue = Queue::create_with(&client, "echo", QueueOptions::new().capacity(0)).unwrap();
    let mut server = Server::new(&queue).unwrap();
    let mut caller = Caller::new_with(&queue, CallerOptions::new().reply_capacity(0)).unwrap();
    let mut round = |number: u32| {
        let note = Note(number, "text");
        let bytes = caller.start(&number.to_le_bytes(), PATIENCE).unwrap();
        let value = caller.start_typed(&note, PATIENCE).unwrap();
        assert!(caller.try_wait(&bytes).unwrap().is_none());
        let echoed = server.serve(PATIENCE, |request| *request.first_chunk::<4>().unwrap());
        assert_eq!(echoed.unwrap(), Replied::Sent);
        let request = server.recv(PATIENCE).unwrap();
        request.reply_typed(&request.decode::<Note>().unwrap()).unwrap();
        assert_eq!(caller.wait(&value, PATIENCE).unwrap().decode::<Note>().unwrap(), note);
        assert_eq!(*caller.wait(&bytes, PATIENCE).unwrap(), number.to_le_bytes());
    };
    (0..2).map(|number| u32::MAX - number).for_each(&mut round);
    let before = writes();
    // Many times round both logs.
    assert_eq!(allocations(|| (0..20_000).for_each(round)), 0);
    assert_eq!(writes(), before);
}
