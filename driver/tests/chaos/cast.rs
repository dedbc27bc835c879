//! The mesh, its streams, and who takes part in each.

/// A square, so that opposite corners have two routes.
pub const LINKS: &str = "ab ac bd cd";
pub const NODES: [&str; 4] = ["a", "b", "c", "d"];

#[derive(Clone, Copy, PartialEq)]
pub enum Path {
    Ipc,
    Udp,
    LossyUdp,
    /// To these nodes.
    Relay(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Part {
    Publisher,
    Subscriber,
    Follower,
}

/// A stream, whose id is its place in [`STREAMS`]. Each letter of a list is a process on that node.
pub struct Stream {
    pub name: &'static str,
    pub path: Path,
    /// Several publishers share one session.
    publishers: &'static str,
    subscribers: &'static str,
    pub droppable: bool,
    /// The node that records it. A recording is its stream's only receiver, so it must hold
    /// whatever a flush confirmed.
    pub recorder: Option<&'static str>,
    followers: &'static str,
}

impl Stream {
    const fn live(name: &'static str, path: Path, from: &'static str, to: &'static str) -> Self {
        let (publishers, subscribers) = (from, to);
        Self {
            name,
            path,
            publishers,
            subscribers,
            droppable: false,
            recorder: None,
            followers: "",
        }
    }

    const fn recorded(self, recorder: &'static str, followers: &'static str) -> Self {
        Self { recorder: Some(recorder), followers, ..self }
    }

    pub fn is_shared(&self) -> bool {
        self.publishers.len() > 1
    }

    /// Its processes, each with its node.
    pub fn parts(&self) -> impl Iterator<Item = (Part, &'static str)> {
        let each = |(part, nodes): (Part, &'static str)| {
            (0..nodes.len()).map(move |place| (part, &nodes[place..=place]))
        };
        let lists = [
            (Part::Subscriber, self.subscribers),
            (Part::Follower, self.followers),
            (Part::Publisher, self.publishers),
        ];
        lists.into_iter().flat_map(each)
    }
}

pub const STREAMS: [Stream; 10] = [
    Stream::live("ipc", Path::Ipc, "a", "aa"),
    Stream::live("shared", Path::Ipc, "bbb", "bb"),
    Stream { droppable: true, ..Stream::live("droppable", Path::Ipc, "c", "c") },
    Stream::live("udp", Path::Udp, "a", "b"),
    Stream::live("lossy", Path::LossyUdp, "c", "d"),
    Stream::live("relay", Path::Relay("d"), "a", "d"),
    Stream::live("relay-to-two", Path::Relay("c,d"), "b", "cd"),
    Stream::live("recorded-ipc", Path::Ipc, "dd", "").recorded("d", "d"),
    Stream::live("recorded-udp", Path::Udp, "b", "").recorded("c", "c"),
    Stream::live("recorded-relay", Path::Relay("a"), "d", "").recorded("a", "ab"),
];
