//! The screen, on ratatui's test backend.

use ratatui::Terminal;
use ratatui::backend::TestBackend;
use serde_json::{Value, json};

use super::*;

fn session(stream: u64, sequence: u64, lag: u64) -> Value {
    json!({
        "file": stream.to_string(), "session": stream, "stream": stream, "channel": "ipc",
        "sequence": sequence, "position": sequence * 1024, "lag": lag, "state": "held by slow[1]",
    })
}

fn update(model: &mut Model, uptime: u64, sessions: impl IntoIterator<Item = Value>) {
    let stats = json!({"uptime_seconds": uptime, "sessions": Vec::from_iter(sessions)});
    model.update(serde_json::from_value(stats).unwrap());
}

/// The screen's text, with one space between words.
fn screen(view: &mut View, model: &Model, width: u16, height: u16) -> String {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| view.draw(frame, Path::new("/d"), model)).unwrap();
    let rows = terminal.backend().buffer().content.chunks(usize::from(width).max(1));
    let text =
        String::from_iter(rows.flat_map(|row| row.iter().map(|it| it.symbol()).chain([" "])));
    Vec::from_iter(text.split_whitespace()).join(" ")
}

#[test]
fn it_tells_a_stuck_stream_from_a_busy_one_and_forgets_an_old_driver() {
    let (mut model, mut view) = (Model::default(), View::default());
    update(&mut model, 10, [session(1, 100, 64), session(2, 5, 64)]);
    update(&mut model, 14, [session(1, 500, 64), session(2, 5, 64)]);
    let text = screen(&mut view, &model, 80, 24);
    assert!(text.contains("ipc stream 2 is stuck for 4s: held by slow[1]"), "{text}");
    assert!(text.contains("ipc 1 100 100.0 KiB 64 B") && !text.contains("1 is stuck"), "{text}");

    update(&mut model, 1, [session(2, 5, 64)]);
    let text = screen(&mut view, &model, 80, 24);
    assert!(text.contains("Nothing is stuck") && text.contains("ipc 2 - - 64 B"), "{text}");
}

#[test]
fn it_scrolls_under_the_headings_and_fits_any_size() {
    let (mut model, mut view) = (Model::default(), View::default());
    update(&mut model, 1, (1000..1300).map(|stream| session(stream, 0, 0)));
    assert!(!screen(&mut view, &model, 80, 24).contains("1299"));
    view.scroll(KeyCode::End);
    let text = screen(&mut view, &model, 80, 24);
    assert!(text.contains("1299") && text.contains("MSG/S") && !text.contains("1000"), "{text}");
    for (width, height) in [(0, 0), (1, 1), (5, 2), (20, 4), (300, 1)] {
        view.scroll(KeyCode::Right);
        screen(&mut view, &model, width, height);
    }
    view.scroll(KeyCode::Home);
    assert!(screen(&mut view, &model, 20, 6).contains("Nothing is stuck"));
}

#[test]
fn a_topic_has_its_name_and_its_readers_greatest_age() {
    let mut model = Model::default();
    let readers = json!([{"age_seconds": -0.002}, {"age_seconds": 0.0125}, {}]);
    update(&mut model, 1, [json!({"topic": "a b/c", "stream": 77, "readers": readers})]);
    let text = screen(&mut View::default(), &model, 100, 24);
    assert!(text.contains("topic:a b/c - - - 0 B 12.5ms") && text.contains("-2.0ms"), "{text}");
    assert!(!text.contains("77"), "{text}");
}

#[test]
fn names_states_and_whole_headings_fit_80_by_24() {
    let (mut model, mut view) = (Model::default(), View::default());
    let stats = json!({
        "pid": 1234567, "mesh": {"node": "the-node-in-the-basement"},
        "sessions": [{
            "topic": "robot/front/camera", "session": -1234567890, "kind": "network",
            "state": "held by termline[21998], 4.0 MiB behind",
        }],
        "recordings": [{
            "name": "orders", "channel": "udp://192.168.100.100:7000", "state": "stalled",
            "appended": 123456789012u64, "written": 123456789012u64, "durable": 123456789012u64,
        }],
    });
    model.update(serde_json::from_value(stats).unwrap());
    let text = screen(&mut view, &model, 80, 24);
    for part in [
        "not encrypted",
        "CHANNEL STREAM MSG/S BYTES/S LAG STATE topic:robot/front/camera",
        "held by termline[21998], 4.0 MiB behind",
        "stalled",
        "more to the right",
    ] {
        assert!(text.contains(part), "{part} in {text}");
    }
    view.scroll(KeyCode::Right);
    assert!(screen(&mut view, &model, 80, 24).contains("-1234567890"));
}

#[test]
fn text_from_users_stays_text() {
    let mut model = Model::default();
    let stats = json!({
        "sessions": [{"channel": "a\u{1b}[2J"}], "diagnosis": [{"subject": "b\n\u{202e}"}],
    });
    model.update(serde_json::from_value(stats).unwrap());
    let text = screen(&mut View::default(), &model, 100, 24);
    assert!(text.contains(r"a\u{1b}[2J") && text.contains(r"b\n\u{202e}"), "{text}");
}
