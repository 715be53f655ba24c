//! The manual does what it says. README.md, here, has the rules.

mod configs;
mod faults;
mod links;
mod page;
mod parsing;
mod references;
mod rust;
mod session;
mod shell;
mod shown;

use page::Page;

/// The pages that a reader follows from top to bottom. Each has a test of its own.
const WALKS: [&str; 3] = ["README.md", "docs/tutorial.md", "docs/operations.md"];

/// What is wrong, each item with its place.
type Faults = Vec<String>;

#[track_caller]
fn none(faults: impl IntoIterator<Item = String>) {
    let faults: Faults = faults.into_iter().collect();
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n\n"));
}

#[track_caller]
fn of_each_page(check: impl Fn(&Page) -> Faults) {
    let word = std::env::var("PAGE").unwrap_or_default();
    let pages: Vec<_> = Page::manual().into_iter().filter(|it| it.path.contains(&word)).collect();
    assert!(!pages.is_empty(), "no page has `{word}` in its path");
    none(pages.iter().flat_map(check));
}

#[track_caller]
fn walk(path: &str) {
    let page = Page::read(path);
    assert!(page.blocks.iter().any(|it| it.language == "console" && it.is_run()));
    none(session::check(&page));
}

#[test]
fn the_quick_start_works_as_written() {
    walk(WALKS[0]);
}

#[test]
fn the_tutorial_works_as_written() {
    walk(WALKS[1]);
}

#[test]
fn the_procedures_of_operations_work_as_written() {
    walk(WALKS[2]);
}

#[test]
fn the_commands_of_the_other_pages_run() {
    of_each_page(|page| match WALKS.contains(&page.path.as_str()) {
        true => Faults::new(),
        false => session::check(page),
    });
}

#[test]
fn commands_that_cannot_be_run_parse() {
    of_each_page(parsing::check);
}

#[test]
fn every_config_is_taken() {
    of_each_page(configs::check);
}

#[test]
fn every_rust_block_compiles() {
    of_each_page(rust::check);
}

#[test]
fn no_block_is_passed_over() {
    of_each_page(Page::check_blocks);
}

#[test]
fn every_link_resolves() {
    none(Page::all().iter().flat_map(links::check));
}
