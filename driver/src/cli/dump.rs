//! `termline dump`.

use std::path::PathBuf;

use serde_json::{Value as Json, json};
use termline_log::Sequence;
use termline_log::archive::Timestamp;
use termline_log::inspect::{Fields, FrameInfo, Inspection, Selection, Value};

use super::Failure;
use super::console::{counted, note, print, print_json};
use super::table::{sections, table};

const EXAMPLES: &str = "\
Examples:
  termline dump \"$(termline stat --json | jq -r '.sessions[0].file')\"
  termline dump ~/.local/share/termline/archive/orders/000000000000.term --from 500 --to 510";

/// Show the header, frames, index and trailer of a log or of a recording's term file
///
/// It only reads and needs no driver, so the file may be in use or damaged.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A log, or a .term file
    file: PathBuf,

    /// Start at this message
    #[arg(long, default_value_t = 0, value_name = "SEQUENCE")]
    from: u64,

    /// End with this message
    #[arg(long, value_name = "SEQUENCE")]
    to: Option<u64>,

    /// The most frames to show, and the most entries of the index
    #[arg(long, default_value_t = 50, value_name = "N")]
    limit: usize,

    /// The most bytes to show of each payload
    #[arg(long, default_value_t = 32, value_name = "SIZE", value_parser = size)]
    bytes: usize,

    /// Print it as one JSON object
    #[arg(long)]
    json: bool,
}

fn size(text: &str) -> Result<usize, String> {
    termline_client::service::units::size(text).map(|bytes| bytes.try_into().unwrap_or(usize::MAX))
}

pub fn run(args: Args) -> Result<(), Failure> {
    let Args { file, from, to, limit, bytes, json } = args;
    let to = to.unwrap_or(u64::MAX);
    if to < from {
        return Err(Failure::Usage(format!("--to {to} is before --from {from}; swap them")));
    }
    let selection =
        Selection { sequences: Sequence(from)..=Sequence(to), frames: limit, payload: bytes };
    let found = Inspection::of(&file, &selection).map_err(std::io::Error::other);
    let mut found = found.map_err(Failure::io(format!("dump {file:?}")))?;
    let entries = found.index.len();
    found.index.retain(|entry| selection.sequences.contains(&entry.sequence));
    found.index.truncate(limit);
    if json {
        return print_json(&as_json(&found, entries));
    }
    print(as_text(&found, entries).trim_start())?;
    if found.more {
        note(format_args!("stopped after {}; see --limit and --from", counted(limit, "frame")));
    }
    Ok(())
}

fn as_json(found: &Inspection, index_entries: usize) -> Json {
    let object =
        |fields: &Fields| Json::from_iter(fields.iter().map(|(name, it)| (*name, value(it))));
    let frames = found.frames.iter().map(|frame| {
        let mut shown = json!({
            "at": frame.at,
            "kind": frame.kind,
            "length": frame.length,
            "sequence": frame.sequence.map(|sequence| sequence.0),
            "session": frame.origin.map(|(session, _)| session.0),
            "time": frame.origin.map(|(_, at)| time(at)),
            "payload": frame.payload.escape_ascii().to_string(),
            "note": frame.note,
        });
        if !frame.label.is_empty() {
            shown["label"] = object(&frame.label);
        }
        shown
    });
    let index = found.index.iter().map(|it| json!({"sequence": it.sequence.0, "at": it.at}));
    let slots = found.slots.iter();
    let slots = slots.map(|it| json!({"slot": it.slot, "role": it.role, "position": it.position}));
    json!({
        "format": found.format,
        "header": object(&found.header),
        "frames": Json::from_iter(frames),
        "more": found.more,
        "index": Json::from_iter(index),
        "index_entries": index_entries,
        "trailer": object(&found.trailer),
        "slots": Json::from_iter(slots),
    })
}

fn as_text(found: &Inspection, index_entries: usize) -> String {
    let is_log = found.format == "log";
    let (title, place) = if is_log { ("Log", ">POSITION") } else { ("Term file", ">OFFSET") };
    let frames = found.frames.iter().map(|frame| {
        let FrameInfo { at, kind, length, sequence, origin, .. } = frame;
        let [session, time] = origin.map(|(id, at)| [id.to_string(), time(at)]).unwrap_or_default();
        let sequence = sequence.map(|it| it.to_string()).unwrap_or_default();
        [at.to_string(), sequence, kind.to_string(), length.to_string(), session, time, body(frame)]
    });
    let headings = [place, ">SEQUENCE", "KIND", ">LENGTH", ">SESSION", "TIME", "PAYLOAD"];
    let frames = if is_log {
        table(without_origin(headings), frames.map(without_origin))
    } else {
        table(headings, frames)
    };
    let index = found.index.iter().map(|it| [it.sequence.to_string(), it.at.to_string()]);
    let slots = found.slots.iter().map(|it| {
        let position = it.position.map(|at| at.to_string()).unwrap_or_default();
        [it.slot.to_string(), it.role.into(), position]
    });
    let index_title = format!("Index ({} of {index_entries})", found.index.len());
    sections(&[
        (title, fields(&found.header)),
        ("Frames", frames),
        (&index_title, table([">SEQUENCE", place], index)),
        ("Trailer", fields(&found.trailer)),
        ("Slots", table([">SLOT", "ROLE", ">POSITION"], slots)),
    ])
}

/// Drops the session and time columns. A log's frames all belong to one session, and have no time.
fn without_origin<T>([at, sequence, kind, length, _, _, payload]: [T; 7]) -> [T; 5] {
    [at, sequence, kind, length, payload]
}

fn body(frame: &FrameInfo) -> String {
    let cut = if (frame.payload.len() as u64) < frame.length { "..." } else { "" };
    let payload = frame.sequence.map(|_| format!("\"{}\"{cut}", frame.payload.escape_ascii()));
    let label = frame.label.iter().filter_map(|(name, it)| match (it, value(it)) {
        (Value::Absent | Value::Flag(false), _) => None,
        (Value::Flag(true), _) => Some(format!(" {name}")),
        (Value::Text(text), _) => Some(format!(" {name}={text:?}")),
        (_, Json::String(text)) => Some(format!(" {name}={text}")),
        (_, other) => Some(format!(" {name}={other}")),
    });
    frame.note.clone().or(payload).into_iter().chain(label).collect()
}

fn fields(fields: &Fields) -> String {
    let rows = fields.iter().map(|(name, it)| match value(it) {
        Json::String(text) => [name.to_string(), text],
        Json::Null => [name.to_string(), "-".into()],
        other => [name.to_string(), other.to_string()],
    });
    table(["FIELD", "VALUE"], rows)
}

fn value(value: &Value) -> Json {
    match value {
        Value::Number(number) => serde_json::Number::from_i128(*number).into(),
        Value::Text(text) => text.as_str().into(),
        Value::Flag(flag) => (*flag).into(),
        Value::Time(at) => time(*at).into(),
        Value::Absent => Json::Null,
    }
}

fn time(at: Timestamp) -> String {
    let time = jiff::Timestamp::from_nanosecond(at.0.into());
    time.map_or(at.0.to_string(), |time| format!("{time:.9}"))
}
