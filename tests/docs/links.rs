//! Relative links and their anchors.

use std::path::Path;

use super::{Faults, Page, none};
use crate::support::repo;

pub fn check(page: &Page) -> Faults {
    let relative = page.links.iter().filter(|link| !link.text.contains(':'));
    let broken = relative.filter(|link| !resolves(page, &link.text));
    broken.map(|link| format!("{}: `{}` leads nowhere", link.place, link.text)).collect()
}

fn resolves(page: &Page, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let path = Path::new(&page.path).with_file_name(file);
    match (file, anchor) {
        ("", _) => has_anchor(page, anchor),
        _ if !repo("").join(&path).exists() => false,
        (_, "") => true,
        _ => file.ends_with(".md") && has_anchor(&Page::read(path), anchor),
    }
}

/// As GitHub makes them: a repeated heading gets `-1`, `-2` and so on.
fn has_anchor(page: &Page, anchor: &str) -> bool {
    let slug = |heading: &String| {
        let dashed = heading.to_lowercase().replace(' ', "-");
        dashed.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    let slugs: Vec<_> = page.headings.iter().map(slug).collect();
    slugs.iter().enumerate().any(|(at, slug)| {
        match slugs[..at].iter().filter(|it| *it == slug).count() {
            0 => anchor == slug,
            repeats => anchor == format!("{slug}-{repeats}"),
        }
    })
}

#[test]
fn the_readme_leads_to_every_page() {
    let links = Page::read("README.md").links;
    let pages = Page::manual().into_iter().map(|page| page.path);
    let lost = pages.filter(|path| path != "README.md" && !links.iter().any(|it| it.text == *path));
    none(lost.map(|path| format!("README.md has no link to {path}")));
}
