//! Where each setting comes from: a flag, the environment, the file or a default, in that order.
//!
//! A value from any origin is read by the parser of its flag.

use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::fmt::{self, Display};
use std::path::PathBuf;
use std::sync::LazyLock;

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches};

use super::{Settings, file};
use crate::cli::Failure;
use crate::cli::console::{escaped, note};

/// The prefix of each setting's environment variable.
pub const PREFIX: &str = "TERMLINE_";

/// A parser for the settings alone.
static SETTINGS: LazyLock<Command> = LazyLock::new(|| {
    let command = Command::new("driver").no_binary_name(true).disable_help_flag(true);
    let mut command = Settings::augment_args(command);
    command.build();
    command
});

/// The settings as parsed from the command line, in a form that still distinguishes a flag from a
/// default.
#[derive(Debug)]
pub struct Flags(ArgMatches);

impl FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(matches.clone()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0 = matches.clone();
        Ok(())
    }
}

impl Args for Flags {
    fn augment_args(command: Command) -> Command {
        Settings::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Settings::augment_args_for_update(command)
    }
}

pub enum Origin {
    Flag(&'static str),
    Variable(String),
    File { path: PathBuf, line: usize },
    Default,
}

impl Origin {
    pub fn blame(&self, problem: impl Display) -> Failure {
        Failure::Usage(format!("{self}: {problem}"))
    }
}

impl Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Flag(name) => write!(f, "--{name}"),
            Self::Variable(name) => f.write_str(name),
            Self::File { path, line } => write!(f, "{path:?}, line {line}"),
            Self::Default => f.write_str("default"),
        }
    }
}

/// A value for the setting `arg`, and its origin. An empty list produces no flag.
pub struct SettingValue<'a> {
    pub arg: &'a Arg,
    pub value: OsString,
    pub source: Origin,
}

impl SettingValue<'_> {
    fn flag(&self) -> Option<OsString> {
        let mut flag = OsString::from(format!("--{}=", name(self.arg)));
        flag.push(&self.value);
        (!self.value.is_empty() || self.arg.get_value_delimiter().is_none()).then_some(flag)
    }

    fn check(&self) -> Result<(), Failure> {
        let Err(error) = SETTINGS.clone().try_get_matches_from(self.flag()) else { return Ok(()) };
        let choices = self.arg.get_possible_values();
        let choices = Vec::from_iter(choices.iter().map(|choice| choice.get_name()));
        let remedy = match error.source() {
            _ if !choices.is_empty() => format!("write one of {}", choices.join(", ")),
            Some(cause) if cause.is::<std::num::ParseIntError>() => {
                format!("{cause}; write a whole number")
            }
            Some(cause) => cause.to_string(),
            None if self.value.is_empty() => "give it a value, or leave it out".into(),
            None => format!("{}; see `termline driver --help`", error.kind()),
        };
        let (name, value) = (name(self.arg), &self.value);
        Err(self.source.blame(format_args!("{name} cannot be {value:?}: {remedy}")))
    }
}

/// Every value given for any setting, in order of precedence. `Display` writes a configuration file
/// that gives the same settings.
pub struct Sources {
    given: Vec<SettingValue<'static>>,
    pub has_file: bool,
}

impl Sources {
    /// Reads all the sources. A bad value is refused even if another value overrides it.
    pub fn gather(Flags(flags): &Flags, config: Option<PathBuf>) -> Result<Self, Failure> {
        let config = config.or_else(|| read_variable(&variable("config")).map(Into::into));
        let from_flag = |arg: &'static Arg| {
            let id = arg.get_id().as_str();
            flags.value_source(id).filter(|&source| source == ValueSource::CommandLine)?;
            let value = Vec::from_iter(flags.get_raw(id)?).join(OsStr::new(","));
            Some(SettingValue { arg, value, source: Origin::Flag(name(arg)) })
        };
        let from_variable = |arg| {
            let variable = variable(name(arg));
            let value = read_variable(&variable)?;
            Some(SettingValue { arg, value, source: Origin::Variable(variable) })
        };
        let from_default = |arg: &'static Arg| {
            let fixed = arg.get_default_values().first().map(OsString::from);
            let value = fixed.or_else(|| Settings::default_path(name(arg)).map(Into::into))?;
            Some(SettingValue { arg, value, source: Origin::Default })
        };

        let mut given = Vec::from_iter(SETTINGS.get_arguments().filter_map(from_flag));
        given.extend(SETTINGS.get_arguments().filter_map(from_variable));
        if let Some(path) = &config {
            given.extend(file::read(path, &SETTINGS)?);
        }
        given.extend(SETTINGS.get_arguments().filter_map(from_default));
        given.iter().try_for_each(SettingValue::check)?;
        warn_of_misspelt_variables();
        Ok(Self { given, has_file: config.is_some() })
    }

    /// The effective settings.
    pub fn settings(&self) -> Result<Settings, Failure> {
        let flags = SETTINGS.get_arguments().filter_map(|arg| self.strongest(name(arg))?.flag());
        let settings = (SETTINGS.clone().try_get_matches_from(flags))
            .and_then(|matches| Settings::from_arg_matches(&matches))
            .map_err(|error| Failure::Usage(error.to_string()))?;
        match settings.conflict() {
            None => Ok(settings),
            Some((name, problem)) => {
                let source = self.strongest(name).map_or(&Origin::Default, |given| &given.source);
                Err(source.blame(problem))
            }
        }
    }

    fn strongest(&self, setting: &str) -> Option<&SettingValue<'static>> {
        self.given.iter().find(|given| name(given.arg) == setting)
    }
}

impl Display for Sources {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        SETTINGS.get_arguments().map(name).try_for_each(|name| match self.strongest(name) {
            Some(given) => {
                writeln!(f, "{:<40} # {}", file::line(given), escaped(&given.source.to_string()))
            }
            None => writeln!(f, "# {name} is not set"),
        })
    }
}

/// The name of a setting, which is its key in the file and its flag without the dashes.
pub fn name(arg: &Arg) -> &str {
    arg.get_long().unwrap_or_default()
}

/// The edit distance from `wrong` to the nearest setting's name, and that name. A name that differs
/// by one added or missing word counts as one edit away.
pub fn nearest<'a>(settings: &'a Command, wrong: &str) -> (usize, &'a str) {
    let wrong = wrong.to_lowercase().replace('_', "-");
    let distance = |name: &str| match strsim::damerau_levenshtein(&wrong, name) {
        2.. if wrong.split('-').any(|word| word == name) => 1,
        2.. if name.split('-').any(|word| word == wrong) => 1,
        edits => edits,
    };
    settings.get_arguments().map(name).map(|name| (distance(name), name)).min().unwrap_or_default()
}

fn variable(name: &str) -> String {
    PREFIX.to_owned() + &name.to_uppercase().replace('-', "_")
}

/// An empty variable counts as unset.
fn read_variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// Other programs may use the same prefix, as Kubernetes does for a service called termline, so an
/// unknown variable only gets a warning.
fn warn_of_misspelt_variables() {
    for found in std::env::vars_os().filter_map(|(found, _)| found.into_string().ok()) {
        if let Some((..=2, meant)) = found.strip_prefix(PREFIX).map(|rest| nearest(&SETTINGS, rest))
            && let meant = variable(meant)
            && meant != found
            // Scripts often keep the program's path in this one.
            && found != variable("bin")
        {
            note(format_args!("warning: {found} is not a setting; did you mean {meant}?"));
        }
    }
}
