//! The mesh, its streams, and who takes part in each.

use termline_client::group::Order;

/// A square, so that opposite corners have two routes, and a fifth node beside it.
pub const LINKS: &str = "ab ac bd cd be ce";
pub const NODES: [&str; 5] = ["a", "b", "c", "d", "e"];
/// The node whose driver is only ever paused. Nothing excuses a loss from a queue there.
pub const STEADY: &str = "e";
/// The other nodes with an end of a remote queue or replay. Such an end takes 30 s to notice that
/// the other's driver was killed, so a short run stops these drivers only with SIGTERM.
pub const SLOW_TO_MISS: [&str; 2] = ["b", "c"];

#[derive(Clone, Copy, PartialEq)]
pub enum Path {
    Ipc,
    Udp,
    LossyUdp,
    /// To an address for each subscriber, at the pace of the fastest.
    Destinations,
    /// To these nodes.
    Relay(&'static str),
    /// Through a queue on this node.
    Queue(&'static str),
    /// From callers to servers, through a queue on this node.
    Requests(&'static str),
    /// Among the members of a group with this home.
    Group(&'static str, Order),
    Topic(&'static Topic),
}

/// The names of a stream that goes by topic.
#[derive(PartialEq)]
pub struct Topic {
    /// The name or pattern of its publications.
    pub published: &'static str,
    /// A publisher sends to these in turn.
    pub names: &'static [&'static str],
    pub retained: bool,
    /// What each receiver subscribes to. No pattern may overlap the publications of another stream,
    /// whose flushes would then count the receiver.
    pub interests: &'static [Interest],
}

#[derive(PartialEq)]
pub struct Interest {
    pub pattern: &'static str,
    /// The names that match, as places in [`Topic::names`]. The product's matching is under test.
    pub names: &'static [usize],
    pub latest: bool,
}

impl Topic {
    /// The place in `names` of a writer's message.
    pub fn place_of(&self, number: u64) -> usize {
        number as usize % self.names.len()
    }

    pub fn name_of(&self, number: u64) -> &'static str {
        self.names[self.place_of(number)]
    }
}

const fn lossless(pattern: &'static str, names: &'static [usize]) -> Interest {
    Interest { pattern, names, latest: false }
}

const NEWS: Topic = Topic {
    published: "news/today",
    names: &["news/today"],
    retained: false,
    interests: &[lossless("news/today", &[0]), lossless("news/*", &[0])],
};

const PRICES: Topic = Topic {
    published: "prices/**",
    names: &["prices/metal/gold", "prices/metal/tin", "prices/oil"],
    retained: false,
    interests: &[
        lossless("prices/**", &[0, 1, 2]),
        lossless("prices/metal/*", &[0, 1]),
        lossless("prices/oil", &[2]),
    ],
};

pub const STATE: Topic = Topic {
    published: "state/*",
    names: &["state/arm", "state/leg", "state/eye"],
    retained: true,
    interests: &[
        lossless("state/**", &[0, 1, 2]),
        lossless("state/*", &[0, 1, 2]),
        lossless("state/leg", &[1]),
        Interest { pattern: "state/*", names: &[0, 1, 2], latest: true },
    ],
};

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Part {
    /// A publisher, a queue's sender or a caller.
    Sender,
    /// A subscriber, a queue's receiver or a server.
    Receiver,
    Follower,
    /// A group's member, which both sends and receives.
    Member,
}

/// A flow of messages, whose id is its place in [`STREAMS`].
///
/// Each letter of a list is a process on that node. A small letter uses the library, and a capital
/// is a `termline` command.
pub struct Stream {
    pub name: &'static str,
    pub path: Path,
    /// Several publishers share one session.
    senders: &'static str,
    pub receivers: &'static str,
    pub droppable: bool,
    /// The node that records it. A recording is its stream's only receiver, so it must hold
    /// whatever a flush confirmed.
    pub recorder: Option<&'static str>,
    followers: &'static str,
}

impl Stream {
    const fn live(name: &'static str, path: Path, from: &'static str, to: &'static str) -> Self {
        let (senders, receivers) = (from, to);
        Self { name, path, senders, receivers, droppable: false, recorder: None, followers: "" }
    }

    const fn recorded(self, recorder: &'static str, followers: &'static str) -> Self {
        Self { recorder: Some(recorder), followers, ..self }
    }

    pub fn is_shared(&self) -> bool {
        self.path == Path::Ipc && self.senders.len() > 1
    }

    /// Whether it has publishers, rather than a queue or a group.
    pub fn is_published(&self) -> bool {
        self.home().is_none()
    }

    /// The node that has its queue or its group.
    pub fn home(&self) -> Option<&'static str> {
        match self.path {
            Path::Group(home, _) => Some(home),
            _ => self.queue_node(),
        }
    }

    pub fn queue_node(&self) -> Option<&'static str> {
        match self.path {
            Path::Queue(node) | Path::Requests(node) => Some(node),
            _ => None,
        }
    }

    pub fn topic(&self) -> Option<&'static Topic> {
        match self.path {
            Path::Topic(topic) => Some(topic),
            _ => None,
        }
    }

    /// Whether a flush may count receivers that do not take every message: droppable and newest-only
    /// subscribers, and the driver that retains a topic.
    pub fn has_lax_receivers(&self) -> bool {
        self.droppable || self.topic().is_some_and(|topic| topic.retained)
    }

    /// Whether a message has to fit in half a term.
    pub fn has_short_messages(&self) -> bool {
        self.is_shared() || self.queue_node().is_some()
    }

    pub fn has_commands(&self) -> bool {
        [self.senders, self.receivers, self.followers]
            .iter()
            .any(|l| l.contains(char::is_uppercase))
    }

    /// Its processes, each with its node and whether it is a command.
    pub fn parts(&self) -> impl Iterator<Item = (Part, String, bool)> {
        let sender = if matches!(self.path, Path::Group(..)) { Part::Member } else { Part::Sender };
        let each = |(part, nodes): (Part, &'static str)| {
            nodes
                .chars()
                .map(move |node| (part, node.to_lowercase().collect(), node.is_uppercase()))
        };
        [(Part::Receiver, self.receivers), (Part::Follower, self.followers), (sender, self.senders)]
            .into_iter()
            .flat_map(each)
    }
}

pub const STREAMS: [Stream; 25] = [
    Stream::live("ipc", Path::Ipc, "a", "aa"),
    Stream::live("shared", Path::Ipc, "bbb", "bb"),
    Stream { droppable: true, ..Stream::live("droppable", Path::Ipc, "c", "c") },
    Stream::live("udp", Path::Udp, "a", "b"),
    Stream::live("lossy", Path::LossyUdp, "c", "d"),
    Stream::live("relay", Path::Relay("d"), "a", "d"),
    Stream::live("relay-to-two", Path::Relay("c,d"), "b", "cd"),
    Stream::live("recorded-ipc", Path::Ipc, "dd", "").recorded("d", "d"),
    Stream::live("recorded-udp", Path::Udp, "b", "").recorded("c", "cBE"),
    Stream::live("recorded-relay", Path::Relay("b"), "d", "").recorded("b", "bc"),
    Stream::live("pub-ipc", Path::Ipc, "B", "BB"),
    Stream::live("pub-lossy", Path::LossyUdp, "D", "A"),
    Stream::live("pub-to-two", Path::Destinations, "E", "AD"),
    Stream::live("pub-relay", Path::Relay("c,e"), "A", "CE"),
    Stream::live("pub-recorded", Path::Udp, "B", "").recorded("a", "A"),
    Stream::live("steady-queue", Path::Queue(STEADY), "eEcB", "eEbC"),
    Stream::live("queue", Path::Queue("c"), "cB", "Cb"),
    Stream::live("requests", Path::Requests("b"), "bc", "bc"),
    Stream::live("total-group", Path::Group("a", Order::Total), "abd", ""),
    Stream::live("causal-group", Path::Group(STEADY, Order::Causal), "bc", ""),
    Stream::live("fifo-chat", Path::Group("b", Order::Fifo), "ABD", ""),
    Stream::live("total-chat", Path::Group(STEADY, Order::Total), "AE", ""),
    Stream::live("topic", Path::Topic(&NEWS), "ad", "db"),
    Stream::live("topic-of-names", Path::Topic(&PRICES), "d", "ade"),
    Stream::live("retained-topic", Path::Topic(&STATE), "a", "adcd"),
];
