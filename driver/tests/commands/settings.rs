//! The driver's settings, from flags, the environment and a file.

use crate::support::{Host, Outcome, Process, Signal};

/// A driver with only these arguments and these of its variables.
fn driver(host: &Host, args: &[&str], variables: &[(&str, &str)]) -> Process {
    let mut command = host.command(&[]);
    command.arg("driver").args(args).env_remove("TERMLINE_DIR").envs(variables.iter().copied());
    Process::spawn(&mut command)
}

fn check(host: &Host, args: &[&str], variables: &[(&str, &str)]) -> Outcome {
    driver(host, &[&["--check"], args].concat(), variables).finish()
}

fn check_file(host: &Host, content: impl AsRef<[u8]>) -> Outcome {
    host.write("d.toml", content);
    check(host, &["--config", "d.toml"], &[])
}

/// The lines that a check printed, without the padding.
fn lines(outcome: Outcome) -> Vec<String> {
    outcome.text().lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")).collect()
}

#[test]
fn a_flag_beats_the_environment_which_beats_the_file() {
    let host = Host::without_driver();
    host.write(
        "d.toml",
        "max-images = 1\nspin = '1ms'\nlog = 'warn'\nno-offload = true\nmetrics = 9100",
    );
    let variables = [
        ("TERMLINE_CONFIG", "d.toml"),
        ("TERMLINE_MAX_IMAGES", "2"),
        ("TERMLINE_SPIN", "2ms"),
        ("TERMLINE_LOG", ""),
    ];
    let lines = lines(check(&host, &["--max-images", "3", "--no-offload=false"], &variables));
    for line in [
        "max-images = 3 # --max-images",
        "no-offload = false # --no-offload",
        r#"spin = "2ms" # TERMLINE_SPIN"#,
        r#"log = "warn" # "d.toml", line 3"#,
        r#"metrics = 9100 # "d.toml", line 5"#,
        r#"threading = "single" # default"#,
        "# node is not set",
    ] {
        assert!(lines.contains(&line.into()), "no {line} in {lines:#?}");
    }
}

#[test]
fn a_driver_runs_on_a_file_whose_paths_start_from_its_folder() {
    let host = Host::without_driver();
    std::fs::create_dir(host.root().join("etc")).unwrap();
    host.run(&["keygen", "etc/link.key"]).success();
    host.write("etc/d.toml", "dir = 'run'\narchive = 'kept'\nkey-file = 'link.key'\n");
    check(&host, &["--config", "etc/d.toml"], &[]).success();
    assert!(!host.root().join("etc/run").exists(), "a check makes nothing");

    let driver = driver(&host, &["--config", "etc/d.toml"], &[]).ready();
    host.run(&["record", "start", "orders", "ipc", "--dir", "etc/run"]).success();
    assert!(host.root().join("etc/kept/orders").is_dir());
    driver.signal(Signal::HUP);
    driver.wait_for_note("reloaded the key file");
}

#[test]
fn what_a_check_prints_is_a_file_with_the_same_settings() {
    let host = Host::without_driver();
    let cpu = rustix::thread::sched_getcpu();
    let cpus = format!("--cpus={cpu},{cpu}");
    let args = ["--dir", "a \"b\"\\\n\u{1b}é", "--threading=dedicated", &cpus, "--no-offload"];
    let printed = check(&host, &args, &[]).text();
    assert!(printed.contains(&format!("cpus = [{cpu}, {cpu}]")), "{printed}");
    assert!(!printed.contains('\u{1b}'), "{printed}");
    let values = |text: &str| text.parse::<toml::Table>().unwrap();
    assert_eq!(values(&check_file(&host, &printed).text()), values(&printed));
}

#[test]
fn a_file_may_be_saved_as_windows_saves_it() {
    let host = Host::without_driver();
    let plain = "# é\narchive = 'é'\ncpus = []\nmax-images = 7\n";
    let expected = check_file(&host, plain).text();
    let marked = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    assert_eq!(check_file(&host, &marked).text(), expected);
    let wide = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes));
    assert_eq!(check_file(&host, wide).text(), expected);
    check_file(&host, b"# \xe9\narchive = '\xe9'").error(2, &["line 2", "UTF-8"]);
}

#[test]
fn a_mistake_in_the_file_is_refused_with_its_line() {
    let host = Host::without_driver();
    for (line, problem) in [
        ("max_images = 1", r#"unknown key "max_images"; did you mean "max-images"?"#),
        ("log-level = 'warn'", r#"did you mean "log"?"#),
        ("config = 'd.toml'", "unknown key"),
        ("[driver]", "in no table"),
        ("max-images = -1", r#"max-images cannot be "-1""#),
        ("max-image-memory = 1.5", "float"),
        ("threading = 'both'", "single, dedicated"),
        ("spin = ['1ms']", "array"),
        ("spin = 1ms", ""),
        ("log = 'info'", "duplicate"),
        ("archive = ''", "give it a value"),
        ("archive = false", "write a path"),
        ("archive = '~/kept'", "write the path out"),
        ("node = 'a'", "--topology"),
        ("cpus = [0, 1]", "--threading dedicated"),
    ] {
        let outcome = check_file(&host, format!("log = 'warn'\n\n{line}\n"));
        assert_eq!(outcome.error(2, &[r#""d.toml", line 3"#, problem]), b"");
    }
    check(&host, &["--config", "none.toml"], &[]).error(2, &["none.toml", "check the path"]);
    check(&host, &["--config", "/dev/zero"], &[]).error(2, &["longer than"]);
}

#[test]
fn a_bad_variable_is_named_and_a_misspelt_one_is_pointed_out() {
    let host = Host::without_driver();
    check(&host, &[], &[("TERMLINE_SPIN", "50")]).error(2, &["TERMLINE_SPIN", r#""50""#, "50us"]);
    let outcome = check(&host, &[], &[("TERMLINE_KEYFILE", "k"), ("TERMLINE_PORT", "1")]).exited(0);
    let warning = "warning: TERMLINE_KEYFILE is not a setting; did you mean TERMLINE_KEY_FILE?";
    assert_eq!(outcome.stderr.trim(), warning);
}

#[test]
fn a_check_reads_the_files_that_the_settings_name() {
    let host = Host::without_driver();
    host.write("mesh.toml", "nodes.alpha.address = '127.0.0.1:7001'");
    let topology = [("TERMLINE_TOPOLOGY", "mesh.toml")];
    check(&host, &["--node", "alpha"], &topology).success();
    check(&host, &["--node", "alpah"], &topology).error(1, &["no node", "alpha"]);
    check(&host, &["--key-file", "none.key"], &[]).error(1, &["none.key"]);
    check(&host, &["--cpus", "99999"], &[]).error(1, &["CPU 99999"]);
}

#[test]
fn the_demonstration_ignores_the_settings_of_a_real_driver() {
    let host = Host::without_driver();
    host.write("lines", "one\ntwo\n");
    let mut demo = host.command(&["demo", "lines"]);
    Process::spawn(demo.env("TERMLINE_CONFIG", "none.toml")).finish().success();
}
