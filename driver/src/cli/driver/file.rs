//! The configuration file: TOML, in which a key is a flag's name and a value is its argument.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use clap::{Arg, Command, ValueHint};
use termline_driver::text_file;
use toml::{Spanned, Value};

use super::sources::{Origin, SettingValue, name, nearest};
use crate::cli::Failure;
use crate::cli::console::escaped;

/// The settings in the file at `path`, in the order of its lines.
pub fn read<'a>(path: &Path, settings: &'a Command) -> Result<Vec<SettingValue<'a>>, Failure> {
    let unusable = |problem| Failure::Usage(format!("the configuration {path:?}: {problem}"));
    let text = text_file::read(path).map_err(unusable)?;
    let source = |line| Origin::File { path: path.into(), line };
    let table: BTreeMap<Spanned<String>, Value> =
        text_file::parse(&text).map_err(|(line, problem)| match line {
            Some(line) => source(line).blame(problem),
            None => unusable(problem),
        })?;
    let mut entries = Vec::from_iter(table);
    entries.sort_by_key(|(key, _)| key.span().start);

    let folder = path.parent().unwrap_or(path);
    let entry = |(key, value): (Spanned<String>, Value)| {
        let (source, key) = (source(text_file::line_at(&text, key.span().start)), key.get_ref());
        let Some(arg) = settings.get_arguments().find(|arg| name(arg) == key) else {
            let shown: String = key.chars().take(80).collect();
            return Err(source.blame(if value.is_table() {
                format!("unknown table {shown:?}; write each setting as key = value, in no table")
            } else {
                format!("unknown key {shown:?}; did you mean {:?}?", nearest(settings, &shown).1)
            }));
        };
        let value = argument(arg, &value, folder);
        let value = value.map_err(|problem| source.blame(format_args!("{key} {problem}")))?;
        Ok(SettingValue { arg, value, source })
    };
    entries.into_iter().map(entry).collect()
}

/// `value` as it would be written after the flag.
fn argument(arg: &Arg, value: &Value, folder: &Path) -> Result<OsString, String> {
    let text = match (value, arg.get_value_delimiter()) {
        (Value::Array(items), Some(delimiter)) => {
            items.iter().map(scalar).collect::<Result<Vec<_>, _>>()?.join(&delimiter.to_string())
        }
        _ => scalar(value)?,
    };
    if text.contains(char::REPLACEMENT_CHARACTER) {
        Err(format!("is {text:?}, in an unknown encoding; save the file as UTF-8"))
    } else if !is_path(arg) || text.is_empty() {
        Ok(text.into())
    } else if !value.is_str() {
        Err(format!("is {text}; write a path, in quotes"))
    } else if text.starts_with(['~', '$']) {
        Err(format!("is {text:?}, which only a shell would expand; write the path out"))
    } else {
        let path = std::path::absolute(folder.join(&text));
        path.map(Into::into).map_err(|error| format!("is {text:?}: {error}; write the path out"))
    }
}

fn scalar(value: &Value) -> Result<String, String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Integer(number) => Ok(number.to_string()),
        Value::Boolean(truth) => Ok(truth.to_string()),
        other => Err(format!(
            "cannot be a TOML {}; write one string, whole number or boolean",
            other.type_str()
        )),
    }
}

fn is_path(arg: &Arg) -> bool {
    matches!(arg.get_value_hint(), ValueHint::AnyPath | ValueHint::FilePath | ValueHint::DirPath)
}

/// A configuration line that makes the same setting. Paths are absolute, so the line works in a
/// file in any folder.
pub fn line(SettingValue { arg, value, .. }: &SettingValue) -> String {
    let text = value.to_string_lossy();
    let value = match arg.get_value_delimiter() {
        _ if is_path(arg) => {
            quoted(&std::path::absolute(value).unwrap_or(value.into()).to_string_lossy())
        }
        Some(delimiter) => {
            let items = Vec::from_iter(text.split_terminator(delimiter).map(literal));
            format!("[{}]", items.join(", "))
        }
        None => literal(&text),
    };
    format!("{} = {value}", name(arg))
}

fn literal(text: &str) -> String {
    let number = text.parse::<i64>().is_ok_and(|number| number.to_string() == text);
    if number || text.parse::<bool>().is_ok() { text.into() } else { quoted(text) }
}

fn quoted(text: &str) -> String {
    let escape = |c: char| match c.to_string() {
        plain if matches!(c, '"' | '\\') => format!("\\{plain}"),
        plain if escaped(&plain) == plain => plain,
        _ => format!("\\u{:04X}", u32::from(c)),
    };
    format!("\"{}\"", String::from_iter(text.chars().map(escape)))
}
