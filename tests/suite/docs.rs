//! The manual is current, and its examples run. `DOC=name` chooses the pages with that in their name.

use std::path::Path;
use std::process::Command;

use super::support::{BINARY, files, outcome, root};

#[test]
fn the_function_reference_is_current() {
    let (path, reference) = (root().join("docs/functions.md"), fleetlife_udfs::internal::reference());
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&path, &reference).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == reference, "run this test with UPDATE_DOCS=1");
}

#[test]
fn every_function_has_a_description_and_an_example_of_itself() {
    for help in fleetlife_udfs::internal::help() {
        assert!(
            help.description.starts_with(|c: char| !c.is_whitespace()),
            "{} has no description",
            help.name
        );
        assert!(help.example.contains(&format!("{}(", help.name)), "{} has no example", help.name);
    }
}

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```")
        .skip(1)
        .step_by(2)
        .filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

/// A page's `sql` blocks run in one session on the sample fleet. Its `sh` blocks that start the
/// program run in a shell; those marked `sh cluster` need that feature, and get a free port.
#[test]
#[cfg(unix)]
fn every_example_runs() {
    let chosen = std::env::var("DOC").unwrap_or_default();
    let pages = [vec![root().join("README.md")], files("docs", "md")].concat();
    for path in pages.iter().filter(|path| path.file_name().unwrap().to_string_lossy().contains(&chosen)) {
        let page = std::fs::read_to_string(path).unwrap();
        let folder = tempfile::tempdir().unwrap();
        for name in ["testdata", "queries"] {
            std::os::unix::fs::symlink(root().join(name), folder.path().join(name)).unwrap();
        }
        let check = |command: &mut Command| {
            let outcome = outcome(command.current_dir(&folder));
            assert_eq!(outcome.status, Some(0), "{}: {}", path.display(), outcome.stderr);
        };
        std::fs::write(folder.path().join("page.sql"), blocks(&page, "sql").collect::<String>()).unwrap();
        check(Command::new(BINARY).args(["-d", "testdata/fleet", "-f", "page.sql"]));
        let search =
            format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
        let port = || std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let on_cluster = blocks(&page, "sh cluster").filter(|_| cfg!(feature = "cluster"));
        let on_cluster = on_cluster.map(|script| script.replace("50050", &port().to_string()));
        let scripts = blocks(&page, "sh").map(|script| script.replace("cargo run --", "fleetlife"));
        for script in scripts.chain(on_cluster) {
            if script.lines().any(|line| line.starts_with("fleetlife ")) {
                check(Command::new("sh").args(["-ec", &script]).env("PATH", &search));
            }
        }
    }
}

#[test]
fn every_link_leads_to_a_file() {
    for path in [vec![root().join("README.md")], files("docs", "md")].concat() {
        let page = std::fs::read_to_string(&path).unwrap();
        for target in page.split("](").skip(1).filter_map(|rest| rest.split([')', '#']).next()) {
            let is_local = !target.is_empty() && !target.contains("://");
            assert!(
                !is_local || path.with_file_name(target).exists(),
                "{} links to {target}",
                path.display()
            );
        }
    }
}
