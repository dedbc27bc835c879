//! The examples at the end of each `--help`.

use clap::Command;

/// Gives each subcommand of `command`, such as `record start`, the lines of `command`'s examples
/// that use that subcommand.
pub fn share(command: Command) -> Command {
    let (name, examples) = (command.get_name().to_owned(), of(&command));
    command.mut_subcommands(|action| {
        if action.get_after_help().is_some() {
            return action;
        }
        let words = format!("termline {name} {}", action.get_name());
        let own = Vec::from_iter(examples.lines().filter(|line| line.contains(&words)));
        action.after_help(format!("Examples:\n{}", own.join("\n")))
    })
}

fn of(command: &Command) -> String {
    command.get_after_help().map(ToString::to_string).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The arguments of each `termline` in the examples of `command`.
    fn invocations(command: &Command) -> Vec<Vec<String>> {
        let help = of(command).replace("\\\n", "\\");
        let lines = help.lines().skip_while(|&line| line != "Examples:").skip(1);
        let mut found = Vec::new();
        for line in lines.take_while(|line| !line.is_empty()) {
            let line = Vec::from_iter(line.split('\\').map(str::trim)).join(" ");
            // Two spaces start a remark.
            let words = shlex::split(line.split("  ").next().unwrap()).expect(&line);
            let parts = words.split(|word| ["|", "<", ">", ">>", "&", "&&"].contains(&&**word));
            let start = |part: &[String]| part.iter().position(|word| word == "termline");
            found.extend(parts.filter_map(|part| Some(part[start(part)?..].to_vec())));
        }
        found
    }

    fn check(command: &Command, path: &[&str]) {
        let path = [path, &[command.get_name()]].concat();
        let examples = invocations(command);
        let shows = |words: &Vec<String>| words.iter().take(path.len()).eq(&path);
        assert!(examples.iter().any(shows), "{path:?} has no example");
        for words in examples {
            if let Err(error) = crate::cli::parser().try_get_matches_from(&words) {
                panic!("{words:?}: {error}");
            }
        }
        let shown = command.get_subcommands().filter(|action| !action.is_hide_set());
        shown.for_each(|action| check(action, &path));
    }

    #[test]
    fn every_command_has_examples_and_they_parse() {
        check(&crate::cli::parser(), &[]);
    }
}
