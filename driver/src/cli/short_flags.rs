//! The short flags. They come from one table, so that a letter means the same in every command.

use clap::Command;

const LETTERS: [(char, &str); 11] = [
    ('a', "archive"),
    ('c', "config"),
    ('d', "dir"),
    ('f', "follow"),
    ('F', "format"),
    ('i', "interval"),
    ('j', "json"),
    ('n', "count"),
    ('N', "node"),
    ('s', "stream"),
    ('t', "timeout"),
];

/// Gives the flags of `command` and of all its subcommands their letters.
pub fn add(command: Command) -> Command {
    let command = command.mut_args(|arg| {
        match LETTERS.iter().find(|(_, long)| arg.get_long() == Some(long)) {
            Some(&(letter, _)) => arg.short(letter),
            None => arg,
        }
    });
    command.mut_subcommands(add)
}
